"""One module for each paper, whose `rows()` set its values beside ours."""
