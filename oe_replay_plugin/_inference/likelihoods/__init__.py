"""How likely one step's data are in each state: a module for each kind of evidence."""
