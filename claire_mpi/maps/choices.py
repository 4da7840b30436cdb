"""Names that commands offer before MPI has started."""

INTERPOLATIONS = ("nearest", "linear", "cubic")

PRODUCTS = {
    "warp": "the whole map as an ITK displacement field on the fixed grid",
    "inverse-warp": "its inverse, on the moving grid",
    "affine": "the initial alignment as an ITK transform (.mat, .txt or .tfm)",
    "velocity": "the stationary velocity, stored like a warp",
    "jacobian": "the determinant of the warp's derivative",
    "log-jacobian": "its logarithm",
    "deformation-gradient": "that derivative in RAS, as one volume for each entry, row by row",
    "confidence": "how well the map is supported: 0 contradicted, 0.5 unknown, 1 confirmed",
    "ravens": "one volume-preserving density for each label of --moving",
    "residual": "the warped image minus the fixed one, both scaled to [0, 1]",
    "overlap": "Dice and error rates of the label maps --fixed and --moving (.csv or .json)",
    "volumes": "each label of --fixed: its volume in both spaces, and the change (.csv or .json)",
    "ants": "the affine part, the warp and its inverse as ANTs names them; -o is their prefix",
}
OF_THE_DEFORMATION: tuple[str, ...] = (
    "warp",
    "inverse-warp",
    "jacobian",
    "log-jacobian",
    "deformation-gradient",
)
OF_THE_DEFORMATION += ("volumes",)
"""The products that can leave the affine part out."""

COMPONENTS = {
    "scalars": ("", ""),
    "tensors": ("voxel", "xx xy yy xz yz zz"),
    "fsl-tensors": ("fsl", "xx xy xz yy yz zz"),
    "mrtrix-tensors": ("ras", "xx yy zz xy xz yz"),
    "lps-vectors": ("lps", "x y z"),
    "ras-vectors": ("ras", "x y z"),
    "fsl-vectors": ("fsl", "x y z"),
}
"""What an image's frames may be: the axes along which they are measured, and their order."""
