"""Showing problems and solves: text, HTML, LaTeX, live progress and plots."""
