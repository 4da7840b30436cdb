"""Names that commands offer before MPI has started."""

INTERPOLATIONS = ("nearest", "linear", "cubic")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
POINT_SUFFIXES = (*TABLE_SUFFIXES, ".fcsv", ".pts")

PRODUCTS = {
    "warp": "the whole map as an ITK displacement field on the fixed grid",
    "inverse-warp": "its inverse, on the moving grid",
    "affine": "the initial alignment as an ITK transform (.mat, .txt or .tfm)",
    "velocity": "the stationary velocity, stored like a warp",
    "jacobian": "the determinant of the warp's derivative",
    "log-jacobian": "its logarithm",
    "deformation-gradient": "that derivative in RAS, as a series of its entries by rows",
    "ravens": "one volume-preserving density for each label of --moving",
    "residual": "the warped image less the fixed one, both scaled to [0, 1]",
    "overlap": "Dice and error rates of the label maps --fixed and --moving (.csv or .json)",
}
