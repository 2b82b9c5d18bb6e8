"""Generate the gRPC stubs: `python proto/generate.py [OUTPUT_FOLDER]`."""

import sys
from pathlib import Path

from grpc_tools import protoc

root = Path(__file__).parent
out = sys.argv[1] if len(sys.argv) > 1 else root
protos = sorted(root.glob("fedjoule_proto/*/*.proto"))
services = [path for path in protos if "\nservice " in path.read_text()]
sys.exit(
    protoc.main(
        ["protoc", f"-I{root}", f"--python_out={out}", f"--pyi_out={out}", *map(str, protos)]
    )
    or protoc.main(["protoc", f"-I{root}", f"--grpc_python_out={out}", *map(str, services)])
)
