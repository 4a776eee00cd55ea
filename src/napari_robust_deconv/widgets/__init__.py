"""The napari docks: the only part of the package that imports Qt, magicgui or napari."""
