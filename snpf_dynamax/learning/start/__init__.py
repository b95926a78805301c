"""Starting values from data: rough, quick and in any unit, for a fit to improve on."""
