"""Speed, memory and efficiency figures. Run `python -m benchmarks` from the project's folder."""
