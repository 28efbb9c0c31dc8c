"""Scripts written for Adam, each of which takes the optimizer's class and a seed, and returns its score.

To print their scores: cd tests/helpers; python -m adams_scripts [name ...]
"""
