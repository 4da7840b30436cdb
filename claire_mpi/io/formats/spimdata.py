"""Voxel sizes in the XML file that BigDataViewer and BigStitcher keep beside their data."""

import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree


def voxel_size(container: str, setup: int) -> tuple[list[float], str] | None:
    """Return the x, y and z sizes of a view setup in an N5 or HDF5 container, and their unit."""
    folder = Path(container).parent
    for file in sorted(folder.glob("*.xml"))[:100]:
        with suppress(OSError, ValueError, ElementTree.ParseError):
            root = ElementTree.parse(file).getroot()
            named = [(link.text or "").strip() for link in root.iterfind(".//ImageLoader/*")]
            if Path(container).name not in {os.path.basename(n.rstrip("/")) for n in named}:
                continue
            for view in root.iterfind(".//ViewSetup"):
                sizes = [float(word) for word in view.findtext("voxelSize/size", "").split()]
                if int(view.findtext("id", "")) == setup and len(sizes) == 3:
                    return sizes, view.findtext("voxelSize/unit", "").strip()
    return None
