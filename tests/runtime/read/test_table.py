import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ihqsp.engine.errors import InputError
from tests.runtime.scans import FAN, fan, load, sinogram_of

FIELDS = FAN | {"cell_mm": 9}
VALUES = sinogram_of(fan(views=8, detector_cells=16, cell_mm=9), noise=0.002).round(4)


def read(folder, text, encoding="utf-8", **options):
    (folder / "a.CSV").write_bytes(text.encode(encoding))
    return load(folder / "a.CSV", FIELDS, **options)


def table(values=VALUES, delimiter=",", form="{:.4f}"):
    return [delimiter.join(form.format(value) for value in row) for row in values]


@settings(max_examples=60)
@given(
    marks=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    form=st.sampled_from(["{:.4f}", "{:.6E}", '"{:.4f}"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Größe 3, März 2024", "# 8 16", "8 16"]),
    heading=st.sampled_from([None, "cell{}", "{}"]),
    has_index=st.booleans(),
    trailing=st.booleans(),
)
def test_tables_as_people_save_them(
    tmp_path_factory, marks, form, encoding, newline, title, heading, has_index, trailing
):
    delimiter, decimal = marks
    lines = [line.replace(".", decimal) for line in table(VALUES, delimiter, form)]
    if has_index:
        lines = [f"{number}{delimiter}{line}" for number, line in enumerate(lines)]
    if heading:
        lines.insert(0, delimiter.join(["view"] * has_index + [*map(heading.format, range(16))]))
    text = newline.join([title, *(line + delimiter * trailing for line in lines), delimiter * 3])
    loaded = read(tmp_path_factory.mktemp("table"), text, encoding)
    np.testing.assert_allclose(loaded.sinograms[0], VALUES, atol=1e-6)


@pytest.mark.parametrize(
    ("title", "unit_deg"),
    [
        ("Angle (deg)", 1),
        ("Theta [Grad]", 1),
        ("theta_rad", 180 / np.pi),
        ("angle (mrad)", 0.18 / np.pi),
    ],
)
def test_a_column_of_angles_is_used(tmp_path, title, unit_deg):
    angles_deg = np.arange(5, 13) ** 2
    lines = [f"{angle / unit_deg},{line}" for angle, line in zip(angles_deg, table(), strict=True)]
    loaded = read(tmp_path, "\n".join([title + ",c" * 16, *lines]))
    np.testing.assert_allclose(loaded.scan.scanner.angles_deg, angles_deg)
    np.testing.assert_allclose(loaded.sinograms[0], VALUES, atol=1e-6)


def test_an_ambiguous_mark_needs_the_option(tmp_path):
    values = np.round(VALUES * 1000 + 1100)
    text = "\n".join(table(values, ";", "{:,.0f}"))
    with pytest.raises(InputError, match=r"line 1 .* --decimal"):
        read(tmp_path, text)
    for decimal, scale in (("point", 1), ("comma", 1e-3)):
        sinogram = read(tmp_path, text, decimal=decimal, line_integrals=True)
        added = sinogram.scan.added_cells
        np.testing.assert_allclose(sinogram.sinograms[0, :, added:-added], values * scale, 1e-6)


def test_remarks_are_ignored_but_an_empty_named_cell_keeps_its_place(tmp_path):
    heading = ",".join(f"c{cell}" for cell in range(16))
    lines = [f"{line},,checked" for line in table(VALUES[:, :15])]
    loaded = read(tmp_path, "\n".join([f"{heading},Remarks", *lines]))
    np.testing.assert_allclose(loaded.sinograms[0, :, :15], VALUES[:, :15], atol=1e-6)
    assert "dead cell (number 15)" in loaded.messages


def test_missing_values_are_repaired(tmp_path):
    rows = [line.split(",") for line in table()]
    rows[2][7], rows[4][8], rows[5][15] = "", "#N/A", ""
    assert "repaired 3 NaN" in read(tmp_path, "\n".join(map(",".join, rows))).messages


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*table()[:-1], table()[-1][:20]], "line 8 .*truncated"),
        ([*table()[:3], "oops" + table()[3], *table()[4:]], "line 4 .*oops"),
        (["about " + table()[0], *table()[1:]], "line 1 .*about"),
        (["just words", "and more"], "no table"),
    ],
)
def test_damage_is_named_by_line(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "\n".join(lines))
