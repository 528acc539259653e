"""From the tables of a campaign to its measurements."""
