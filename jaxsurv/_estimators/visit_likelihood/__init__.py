"""The discrete likelihood of tests at scheduled visits."""
