"""Models of electronic structure. Each turns material names into sites and their couplings."""
