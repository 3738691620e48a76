"""One file for each command, and what they share: ``flags``, ``reading`` and ``specs``.

``covzoo --help`` imports them all, so they reach the models by the package's lazy names.
"""
