"""PEtab problems, translated into a Problem and its data. They need the `sbml` extra."""
