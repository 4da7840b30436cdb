"""Images with their geometry, points, transforms and stored results.

Arrays inside the package are C-ordered with the file's fastest axis last: (k, j, i) for a NIfTI,
(row, column) for a 2D image. Users' arrays are (i, j, k), and are transposed here.
"""
