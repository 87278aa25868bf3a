"""Compile a `.proto` text, for a registry that will not send the descriptor itself."""

import re
import subprocess
import sys
from base64 import b64decode, b64encode
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from okaff_service.ingest.formats.protobuf import built_in

_IMPORT = re.compile(r"""import\s*(?:public|weak)?\s*["']([^"']+)""")
_SOURCE = "okaff-registry-schema.proto"

_TIMEOUT_S = 10
"""The most seconds that the compiler may take, since the poll loop waits for it."""


class BadProto(Exception):
    """The compiler refused the text."""


def compiled(text: str, references: Mapping[str, str]) -> str:
    """The file's descriptor. It and those of its `references` are in base64."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / _SOURCE).write_text(text, encoding="utf-8")
        (folder / "imports").write_bytes(_imports(text, references).SerializeToString())
        # In a process of its own, since protoc reports only to standard error.
        done = subprocess.run(
            [
                *(sys.executable, "-m", "grpc_tools.protoc", "--proto_path=."),
                *("--descriptor_set_in=imports", "--descriptor_set_out=compiled", _SOURCE),
            ],
            cwd=folder,
            capture_output=True,
            timeout=_TIMEOUT_S,
            check=False,
        )
        complaints = done.stderr.decode(errors="replace")
        if done.returncode and _SOURCE in complaints:
            raise BadProto(" ".join(complaints.replace(f"{_SOURCE}:", "at ").split()))
        done.check_returncode()
        (file,) = FileDescriptorSet.FromString((folder / "compiled").read_bytes()).file
    return b64encode(file.SerializeToString()).decode()


def _imports(text: str, references: Mapping[str, str]) -> FileDescriptorSet:
    files: dict[str, FileDescriptorProto] = {}
    wanted = _IMPORT.findall(text)
    while wanted:
        # An import that is not to be had may be in a comment. If not, the compiler names it.
        with suppress(ImportError, KeyError):
            if (name := wanted.pop()) not in files:
                serialized = b64decode(references[name]) if name in references else built_in(name)
                files[name] = FileDescriptorProto.FromString(serialized)
                files[name].name = name
                wanted += files[name].dependency
    return FileDescriptorSet(file=files.values())
