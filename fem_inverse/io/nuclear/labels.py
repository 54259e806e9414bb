"""A label image from any format, as the share of each voxel of a scan's grid that each label fills."""


def read_labels() -> None:
    """To come."""
