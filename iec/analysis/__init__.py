"""Tables made from a results file. Each module named in `report.TOPICS` has `tables(results, options)`."""
