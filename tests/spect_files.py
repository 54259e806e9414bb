"""Writers of SPECT files for tests. They share no code with the readers.

A scan writer takes `project(angles) -> counts[view, bin, row]` in the convention of `Scan`. `start` is DICOM's φ,
`views` and `extent` are each head's, `heads` lists the heads' offsets in degrees, and `windows` lists
(lower keV, upper keV, share of the counts). Each returns the path to read.
"""

import nibabel
import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian
from pydicom.valuerep import format_number_as_ds

NAME, IDENTIFIER, BIRTH, UID = "Zyxwer^Quilla", "PID7734001", "19470312", "1.2.826.0.1.3680043.8.498.7734"
SECRETS = ("zyxwer", "quilla", IDENTIFIER.lower(), BIRTH, UID)
PEAK = ((126.0, 154.0, 1.0),)
# x, y and z in mm, width in mm, and height.
BLOBS = ((22.0, -10.0, 7.0, 6.0, 900.0), (-8.0, 18.0, -6.0, 5.0, 400.0))


def centred(count, size):
    return (np.arange(count) - (count - 1) / 2) * size


def blob_projector(blobs=BLOBS, bins=24, rows=8, pixel=(4.0, 5.0)):
    """Exact projections of Gaussian blobs, without attenuation."""

    def project(angles):
        phi = np.radians(angles)[:, None, None]
        s, t = centred(bins, pixel[0])[:, None], centred(rows, pixel[1])
        return sum(
            height * np.exp(-((s + x * np.cos(phi) - y * np.sin(phi)) ** 2 + (t - z) ** 2) / (2 * width**2))
            for x, y, z, width, height in blobs
        )

    return project


def scan_angles(views=12, start=0.0, direction="cw", extent=360.0, heads=(0,)):
    sweep = (1 if direction == "cc" else -1) * extent / views * np.arange(views)
    return np.concatenate([start + offset + sweep for offset in heads])


def _frames(project, angles, windows=PEAK):
    """[window, view, row, bin], from the head down."""
    pictures = np.asarray(project(angles)).transpose(0, 2, 1)[:, ::-1]
    return np.array([share * pictures for *_, share in windows])


def _stored(values, dtype, slope=1.0, intercept=0.0):
    values = (values - intercept) / slope
    if np.dtype(dtype).kind != "f":
        values = np.round(values)
        assert np.iinfo(dtype).min <= values.min() and values.max() <= np.iinfo(dtype).max, "choose another slope"
    return values.astype(dtype)


def _interfile_start(data, dtype, dialect):
    floats = {4: "float" if dialect == "stir" else "short float", 8: "long float"}
    kind = {"f": floats.get(dtype.itemsize), "u": "unsigned integer", "i": "signed integer"}[dtype.kind]
    signatures = {"gate": "data description := GATE simulation", "medcon": "conversion program := (X)MedCon"}
    return [
        "!INTERFILE :=",
        "!imaging modality := nucmed",
        signatures.get(dialect, f"!originating system := {dialect}"),
        "!version of keys := 3.3",
        f"!name of data file := {data.name}",
        f"patient name := {NAME}",
        f"!patient ID := {IDENTIFIER}",
        f"patient dob := {BIRTH}",
        "!type of data := Tomographic",
        f"!number format := {kind}",
        f"!number of bytes per pixel := {dtype.itemsize}",
    ]


def _start_angle(phi, dialect, direction):
    """From the front, which is φ = 180°, for all but STIR."""
    if dialect == "stir":
        return phi % 360
    clockwise = dialect == "medcon" or (dialect != "simind" and direction == "cw")
    return (180 - phi if clockwise else phi - 180) % 360


def write_interfile_scan(
    path,
    project,
    *,
    views=12,
    start=0.0,
    direction="cw",
    extent=360.0,
    heads=(0,),
    windows=PEAK,
    pixel=(4.0, 5.0),
    radius=150.0,
    dialect="stir",
    byte_order="little",
    dtype="f4",
    slope=1.0,
    offset=0,
    view_time=None,
    keys=(),
):
    """`dialect` is "stir", "simind" (version 7), "gate", "medcon", or a camera that follows the standard.

    `byte_order` None is big-endian with no key. `keys` are further lines.
    """
    frames = _frames(project, scan_angles(views, start, direction, extent, heads), windows)
    simind, dtype = dialect == "simind", np.dtype(("<" if byte_order == "little" else ">") + dtype)
    data = path.with_suffix(".a00" if simind else ".s")
    data.write_bytes(bytes(offset) + _stored(frames, dtype, slope).tobytes())
    lines = [*_interfile_start(data, dtype, dialect), f"!data offset in bytes := {offset}"]
    lines += ["program version := V7.0.1"] * simind + [f"image scaling factor[1] := {slope}"] * (slope != 1)
    lines += [f"imagedata byte order := {byte_order.upper()}ENDIAN"] if byte_order else []
    lines += [f"number of energy windows := {len(windows)}", f"number of detector heads := {len(heads)}"]
    radii = np.broadcast_to(radius, len(heads) * views).reshape(-1, views) / (10 if simind else 1)
    for number, (lower, upper, _) in enumerate(windows, 1):
        key = ";energy window {} level" if simind else f"energy window {{}} level[{number}]"
        lines += [f"{key.format('lower')} := {lower}", f"{key.format('upper')} := {upper}"]
        for turned, own in zip(heads, radii, strict=True):
            lines += [
                "!SPECT STUDY (General) :=",
                "!process status := acquired",
                f"!matrix size [1] := {frames.shape[3]}",
                f"!matrix size [2] := {frames.shape[2]}",
                f"scaling factor (mm/pixel) [1] := {pixel[0]}",
                f"scaling factor (mm/pixel) [2] := {pixel[1]}",
                f"!number of projections := {views}",
                f"!extent of rotation := {extent}",
                "!SPECT STUDY (acquired data) :=",
                f"!direction of rotation := {'CCW' if direction == 'cc' else 'CW'}",
                f"start angle := {_start_angle(start + turned, dialect, direction)}",
                f"Radii := {{{', '.join(map(str, own))}}}" if np.ndim(radius) else f"Radius := {own[0]}",
            ]
            lines += [f"!time per projection (sec) := {view_time}"] * (view_time is not None)
    path.write_text("\n".join([*lines, *keys, "!END OF INTERFILE :=", ""]))
    return path


def write_array_scan(path, project, *, views=12, start=0.0, direction="cw", extent=360.0, pixel=(4.0, 5.0), axes=None):
    """NIfTI or NumPy, by the suffix. The angles are not stored."""
    frames = _frames(project, scan_angles(views, start, direction, extent))[0].astype("f4")
    names = (axes or ("bins,rows,views" if ".nii" in path.name else "views,rows,bins")).split(",")
    values = frames.transpose([("views", "rows", "bins").index(name) for name in names])
    if ".nii" in path.name:
        sizes = {"bins": pixel[0], "rows": pixel[1], "views": 1}
        nibabel.save(nibabel.Nifti1Image(values, np.diag([*(sizes[name] for name in names), 1.0])), path)
    else:
        (np.savez if path.suffix == ".npz" else np.save)(path, values)
    return path


def item(**attributes):
    """A data set. DICOM's decimal strings hold only 16 characters."""

    def short(value):
        if isinstance(value, list):
            return [short(entry) for entry in value]
        return format_number_as_ds(float(value)) if isinstance(value, float) else value

    dataset = Dataset()
    for name, value in attributes.items():
        setattr(dataset, name, short(value))
    return dataset


def _save_dicom(path, stored, modality, **attributes):
    big = stored.dtype.byteorder == ">"
    dataset = item(
        SOPClassUID="1.2.840.10008.5.1.4.1.1." + ("2" if modality == "CT" else "20"),
        SOPInstanceUID=UID + ".1",
        PatientName=NAME,
        PatientID=IDENTIFIER,
        PatientBirthDate=BIRTH,
        Rows=stored.shape[-2],
        Columns=stored.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(stored.dtype.kind == "i"),
        PixelData=stored.tobytes(),
        **{"Modality": modality} | attributes,
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRBigEndian if big else ExplicitVRLittleEndian
    write_dataset(path, dataset, little=not big)
    return path


def write_dataset(path, dataset, little=True, implicit=False):
    """With implicit types it writes no preamble. Debian has pydicom 2."""
    if pydicom.__version__ < "3":
        dataset.is_little_endian, dataset.is_implicit_VR = little, implicit
        pydicom.dcmwrite(path, dataset, write_like_original=implicit)
    else:
        pydicom.dcmwrite(path, dataset, enforce_file_format=not implicit, implicit_vr=implicit, little_endian=little)


def write_dicom_scan(
    path,
    project,
    *,
    views=12,
    start=0.0,
    direction="cw",
    extent=360.0,
    heads=(0,),
    windows=PEAK,
    pixel=(4.0, 5.0),
    radius=150.0,
    vendor="siemens",
    byte_order="little",
    slope=1.0,
    centre=None,
    order="standard",
    gates=1,
    view_time=None,
    **attributes,
):
    """Counts are rounded to multiples of `slope`. `order` is "standard", "shuffled" or "no vectors".

    The heads' start angles are in each detector for `vendor` "siemens", in one rotation for each head for "ge",
    in the detectors' orientations for "oriented", and missing for "bare".
    """
    frames = _frames(project, scan_angles(views, start, direction, extent, heads), windows)
    rows, bins = frames.shape[2:]
    frames = np.repeat(frames.reshape(len(windows), len(heads), 1, views, rows, bins) / gates, gates, axis=2)
    labels = np.indices(frames.shape[:4]).reshape(4, -1) + 1
    count = labels.shape[1]
    shuffle = np.random.default_rng(0).permutation(count) if order == "shuffled" else np.arange(count)
    if order != "no vectors":
        names = ("EnergyWindowVector", "DetectorVector", "TimeSlotVector", "AngularViewVector")
        attributes |= dict(zip(names, labels[:, shuffle].tolist(), strict=True)) | {"RotationVector": [1] * count}
    radii = np.broadcast_to(radius, len(heads) * views).reshape(-1, views).astype(float)
    half, top = (bins - 1) * pixel[0] / 2, (rows - 1) * pixel[1] / 2
    detectors, rotations = [], []
    for head, turned in enumerate(heads):
        phi = float((start + turned) % 360)
        own = {"StartAngle": phi, "RadialPosition": radii[head].tolist() if np.ndim(radius) else float(radius)}
        detector = {"CollimatorType": "PARA"} | (own if vendor == "siemens" else {})
        rotation = {"StartAngle": phi} if vendor == "siemens" else own
        along = np.round([-np.cos(np.radians(phi)), np.sin(np.radians(phi))], 12).tolist()
        if vendor in ("siemens", "oriented"):
            detector["ImageOrientationPatient"] = [*along, 0, 0, 0, -1]
        if centre is not None:
            x, y, z = map(float, centre)
            corners = {"ge": [x, 0.0], "oriented": [x - half * along[0], y - half * along[1]]}
            detector["ImagePositionPatient"] = [*corners.get(vendor, [x - half, y - half]), z + top]
            rotation["TableHeight"] = -y
        detectors.append(item(**detector))
        if head == 0 or vendor == "ge":
            sweep = {"AngularStep": extent / views, "ScanArc": float(extent), "NumberOfFramesInRotation": views}
            sweep |= {} if view_time is None else {"ActualFrameDuration": round(1000 * view_time)}
            rotations.append(item(RotationDirection=direction.upper(), **sweep, **rotation))
    ranges = [item(EnergyWindowLowerLimit=lower, EnergyWindowUpperLimit=upper) for lower, upper, _ in windows]
    defaults = {
        "ImageType": ["ORIGINAL", "PRIMARY", "GATED TOMO" if gates > 1 else "TOMO", "EMISSION"],
        "Manufacturer": vendor.upper(),
        "NumberOfFrames": count,
        "NumberOfEnergyWindows": len(windows),
        "NumberOfDetectors": len(heads),
        "NumberOfRotations": 1,
        "NumberOfTimeSlots": gates,
        "PixelSpacing": [pixel[1], pixel[0]],
        "DetectorInformationSequence": detectors,
        "RotationInformationSequence": rotations,
        "EnergyWindowInformationSequence": [
            item(EnergyWindowName=f"Zyxwer {letter}", EnergyWindowRangeSequence=[limits])
            for letter, limits in zip("ABCDEFGH", ranges, strict=False)
        ],
    } | ({"RescaleSlope": float(slope), "RescaleIntercept": 0} if slope != 1 else {})
    stored = _stored(frames.reshape(count, rows, bins)[shuffle], "<u2" if byte_order == "little" else ">u2", slope)
    return _save_dicom(path, stored, "NM", **defaults | attributes)


def write_ct_series(
    folder,
    hounsfield,
    *,
    shape=(48, 40, 16),
    spacing=(2.0, 2.5, 2.5),
    centre=(0.0, 0.0, 0.0),
    orientation=(1, 0, 0, 0, 1, 0),
    series=1,
    padding=None,
):
    """Sample `hounsfield(x, y, z)`, in the patient's mm. The names are out of order, and each slice has its slope."""
    folder.mkdir(exist_ok=True)
    across, down = np.array(orientation, float).reshape(2, 3)
    i, j, k = (centred(count, size) for count, size in zip(shape, spacing, strict=True))
    for index, height in zip(np.random.default_rng(series).permutation(shape[2]), k, strict=True):
        points = centre + i[None, :, None] * across + j[:, None, None] * down + height * np.cross(across, down)
        slope = (1.0, 0.5)[index % 2]
        stored = _stored(hounsfield(*points.transpose(2, 0, 1)), "<i2", slope, -1024)
        extra = {}
        if padding is not None:
            stored[:3, :3], extra = padding, {"PixelPaddingValue": padding}
        _save_dicom(
            folder / f"S{series}I{index:03}",
            stored,
            "CT",
            ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
            SeriesInstanceUID=f"{UID}.2.{series}",
            ImagePositionPatient=points[0, 0].tolist(),
            ImageOrientationPatient=[float(cosine) for cosine in orientation],
            PixelSpacing=[spacing[1], spacing[0]],
            RescaleSlope=slope,
            RescaleIntercept=-1024,
            **extra,
        )
    return folder


def write_dicom_map(path, values, spacing, *, centre=(0.0, 0.0, 0.0), slope=1e-4):
    """A multi-frame NM image of `values[x, y, z]`, from the head down."""
    corner = np.add(centre, (np.array(values.shape) - 1) * spacing * [-0.5, -0.5, 0.5])
    return _save_dicom(
        path,
        _stored(values.T[::-1], "<u2", slope),
        "NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO", "TRANSMISSION"],
        NumberOfFrames=values.shape[2],
        PixelSpacing=[spacing[1], spacing[0]],
        SpacingBetweenSlices=-spacing[2],
        RescaleSlope=slope,
        DetectorInformationSequence=[
            item(ImagePositionPatient=corner.tolist(), ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
        ],
    )


def places(shape, steps):
    """The voxels' centres from the middle, as [i, j, k, axis]. `steps` are their sizes, or a matrix of their edges."""
    indices = np.stack(np.meshgrid(*(centred(count, 1.0) for count in shape), indexing="ij"), axis=-1)
    return indices @ (np.diag(steps) if np.ndim(steps) == 1 else np.transpose(steps))


def write_nifti_image(path, values, shape, steps, centre):
    """Sample `values(points)`, in the patient's mm, on voxels as `places` has them."""
    points, affine = places(shape, steps) + centre, np.eye(4)
    affine[:3, :3], affine[:3, 3] = np.diag(steps) if np.ndim(steps) == 1 else steps, points[0, 0, 0]
    nibabel.save(nibabel.Nifti1Image(values(points).astype("f4"), np.diag([-1, -1, 1, 1]) @ affine), path)
    return path


def write_interfile_map(path, values, spacing, *, dialect="stir", dtype="f4", keys=()):
    """An image of `values[x, y, z]`, from the head down."""
    data, dtype = path.with_suffix(".ict" if dialect == "simind" else ".v"), np.dtype("<" + dtype)
    data.write_bytes(_stored(values.T[::-1], dtype).tobytes())
    lines = [*_interfile_start(data, dtype, dialect), "imagedata byte order := LITTLEENDIAN"]
    for axis in range(3):
        comment = ";# " * (dialect == "simind" and axis == 2)
        lines += [f"!matrix size [{axis + 1}] := {values.shape[axis]}"]
        lines += [f"{comment}scaling factor (mm/pixel) [{axis + 1}] := {spacing[axis]}"]
    path.write_text("\n".join([*lines, *keys, "!END OF INTERFILE :=", ""]))
    return path
