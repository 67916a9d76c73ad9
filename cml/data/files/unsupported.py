"""Recognising the kinds of file that cannot be read, to refuse each with advice on converting it."""

import re
from pathlib import Path

from cml.data.files.grid import fault

# Stata's format keeps every digit, where an export as text rounds.
_EVIEWS = "it is an EViews workfile or database; in EViews, save each page as a Stata .dta or Excel .xlsx file"
_GRETL = "it is a gretl data or session file; in gretl, export the data as a Stata file, with: store data.dta"
_BY_SIGNATURE = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": (
        "it is a bzip2, xz, Zstandard, 7z, RAR or tar archive; unpack it first"
    ),
    rb"RD[XA][23]\n|X\n\0\0\0[\2\3]": "it is an R data file; save it with write.csv",
    rb"\*\*COMPRESSED\*\*": "it is a SAS file made by PROC CPORT, which only SAS reads; export it as CSV",
    rb"ARROW1\0": "it is a Feather file; pass the frame that pandas.read_feather gives",
    rb"New MicroTSP Workfile|EViews File V[0-9]": _EVIEWS,
    rb"gretl-purebin|(?:<\?xml[^>]*>\s*)?<(?:!DOCTYPE )?gretldata": _GRETL,
    rb"MATLAB [57]\.[0-9] MAT-file": "it is a MATLAB file; in MATLAB, save the table with parquetwrite",
    rb"\x89HDF\r\n": "it is an HDF5 file; pass the frame or array that pandas.read_hdf or h5py gives",
    rb"SQLite format 3\0": "it is an SQLite database; pass the frame that pandas.read_sql gives",
    rb"\s*<(?i:\?xml |!DOCTYPE html|html[ >])": (
        "it is XML or HTML; pass the frame that pandas.read_xml or read_html gives, or save it as .xlsx"
    ),
    rb'\s*(?:\[\s*)?\{\s*"[^"]*"\s*:': "it is JSON; pass the frame that pandas.read_json gives",
}
_BY_ENDING = dict.fromkeys((".wf1", ".wf2", ".edb"), _EVIEWS) | dict.fromkeys((".gdt", ".gdtb", ".gretl"), _GRETL)


def refuse_unsupported(path: Path, head: bytes, is_known: bool) -> None:
    """Raise InputError if the first bytes show such a file.

    The ending counts only where the content is neither of a kind that is read nor a table of text.
    """
    head = head.removeprefix(b"\xef\xbb\xbf")
    found = next((reason for mark, reason in _BY_SIGNATURE.items() if re.match(mark, head, re.DOTALL)), None)
    if found or (not is_known and b"\0" in head):
        found = _BY_ENDING.get(path.suffix.lower(), found)
    if found:
        raise fault(found)


def refuse_unsupported_zip(members: set[str]) -> None:
    """Raise InputError if the names in a zip file show a workbook or a gretl file that cannot be read."""
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= members:
        raise fault("it is an .xlsb or OpenDocument workbook; save it as .xlsx or CSV")
    names = {member.rpartition("/")[2] for member in members}
    if {"data.xml", "data.bin"} <= names or {"session.xml", "data.gdt"} <= names:
        raise fault(_GRETL)
