"""A maze's graph from where the animal went: its runs, their ridges, then straight edges.

Lengths in this package are in cm on a maze for rats. Positions on a smaller or a very large maze
are scaled to that size first.
"""
