"""The report of a whole screen: an index, and a page for each drug group and cancer type."""
