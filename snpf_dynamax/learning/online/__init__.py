"""The paper's learning rule, which climbs each bin's log evidence as the bin arrives."""
