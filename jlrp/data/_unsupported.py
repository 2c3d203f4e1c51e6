"""Formats that jlrp does not read: how each is known, and how to convert it."""

import re

from jlrp.data._source import Source, members
from jlrp.data._text import marked_encoding

_SAVE = "and save the array with numpy.save"
_TRUST = f"load it in Python only if you trust it, {_SAVE}"
_CSV = "export the sheet as CSV"
_R = "load it in R, and save it with write.csv or Matrix::writeMM"
_UNPACK = "unpack it first"
# A pattern for the first bytes, what the file is, and what to do.
_BINARY = [
    (rb"\x80[\x02-\x05]|\(dp\d|\(lp\d|cnumpy", "a pickle, which is never loaded", _TRUST),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP",
        "an image",
        f"read it with Pillow, {_SAVE}",
    ),
    (rb"RIFF....WAVE|fLaC|OggS|ID3[\x02-\x04]", "audio", f"read it with soundfile, {_SAVE}"),
    (rb"\xd0\xcf\x11\xe0", "an Office file", _CSV),
    (rb"%PDF-", "a PDF", "get its table as CSV"),
    (rb"\x28\xb5\x2f\xfd", "compressed by Zstandard", "unpack it with zstd -d"),
    (rb"\x04\x22\x4d\x18", "compressed by LZ4", "unpack it with lz4 -d"),
    (rb"\x1f\x9d", "compressed by Unix compress", "unpack it with gzip -d"),
    (rb"\x1f\x8b|\xfd7zXZ|BZh.1AY", "compressed twice", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", "unpack it with tar -xf"),
    (rb"SQLite format 3", "an SQLite database", "export a table with sqlite3 -header -csv"),
    (rb"RD[ABX][23]\n|X\n\0\0\0", "an R data file", _R),
    (rb"CDF[\x01\x02\x05]", "NetCDF", f"read it with xarray, {_SAVE}"),
    (rb"Obj\x01", "Avro", "convert it to Parquet"),
    (rb"ORC[\0-\x1f]", "ORC", "convert it to Parquet with pyarrow.orc"),
    (rb"FEA1", "Feather 1", "write it again with pyarrow.feather"),
    (rb"GGUF[\x01-\x09]", "a GGUF model", f"read a tensor with the gguf package, {_SAVE}"),
    (rb"<stata_dta>", "a Stata file", "read it with pandas.read_stata, and save it as Parquet"),
    (rb"\$FL[23]@", "an SPSS file", "read it with pandas.read_spss, and save it as Parquet"),
    (
        rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*",
        "a SAS file",
        "read it with pandas.read_sas, and save it as Parquet",
    ),
    (rb"SIMPLE  =", "FITS", f"read it with astropy, {_SAVE}"),
    (rb".{344}n[+i]1\0", "NIfTI", f"read it with nibabel, {_SAVE}"),
    (rb".{128}DICM", "DICOM", f"read it with pydicom, {_SAVE}"),
    (rb"\x6c\x1b\x01", "a PLINK .bed file", "export it with plink --recode A"),
    (
        rb"\d+ \d+\n\S+ .{0,400}?[\0-\x08]",
        "binary word2vec",
        "save it with gensim's save_word2vec_format(binary=False)",
    ),
    (rb"\xba\x16\x4f\x2f", "a fastText model", "give its .vec file"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "run git lfs pull"),
]
_ZIPPED = [
    (r"data\.pkl$", "a PyTorch file, which is a pickle", _TRUST),
    (r"^xl/|^content\.xml$", "a spreadsheet", _CSV),
    (r"^word/", "a Word document", "get its table as CSV"),
    (r"\.zarray$|zarr\.json$", "Zarr", f"read it with zarr, {_SAVE}"),
    ("", "a zip archive of several files", "unpack it, and give one file or a folder of shards"),
]
# These are tried as tables first, and named only if that fails.
_TEXT = [
    (
        r"\s*[\[{]",
        "JSON",
        "write one record to a line, as pandas' to_json(orient='records', lines=True) does",
    ),
    (r"\s*<", "HTML or XML", "read it with pandas.read_html or read_xml, and save it as CSV"),
    (r"(%.*\n|\s)*@relation", "ARFF", "read it with scipy.io.arff, and save it as CSV"),
    (r"##fileformat=VCF", "VCF", "export the genotypes with plink --recode A"),
    (r">\S.*\n[A-Z]{10}", "FASTA", "turn its sequences into numbers first"),
]


def _named(source: Source, kind: str, advice: str) -> ValueError:
    return ValueError(f"{source.name} is {kind}; jlrp does not read that: {advice}")


def refuse_binary(source: Source) -> None:
    """For a file that no reader of a binary format has claimed."""
    head = source.head
    if head.startswith(b"PK\x03\x04"):
        inside = [] if source.packing else members(source.path)
        for pattern, kind, advice in _ZIPPED:
            if not pattern or any(re.search(pattern, member) for member in inside):
                raise _named(source, kind, advice)
    for mark, kind, advice in _BINARY:
        if re.match(mark, head, re.S):
            raise _named(source, kind, advice)
    controls = len(re.findall(rb"[\0-\x08\x0e-\x19\x1c-\x1f]", head))
    encoding = marked_encoding(head)
    if encoding:
        text = head.decode(encoding, "ignore")
        controls = sum(not (c.isprintable() or c.isspace() or c == "\ufeff") for c in text) * 4
    if controls > 1 + len(head) / 50:
        raise _named(
            source,
            "binary, in no format that we know",
            f"read it with the program that wrote it, {_SAVE}",
        )


def unsupported_text(source: Source, head: str) -> ValueError | None:
    errors = (_named(source, *about) for pattern, *about in _TEXT if re.match(pattern, head, re.I))
    return next(errors, None)
