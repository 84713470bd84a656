"""Compiles the kernels of the usual first jobs into the wheel, for the processor that builds it.

On another processor, or with another Numba, they are passed over and compiled on first use.
Set DASK_OT_PRECOMPILE=0 to leave them out.
"""

import os
import subprocess
import sys
import tempfile

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_COMPILE = "import sys; from dot.api.precompile import FIRST, precompile; precompile(FIRST, sys.argv[1])"


class Precompile(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable" or os.environ.get("DASK_OT_PRECOMPILE") == "0":
            return
        self.folder = tempfile.TemporaryDirectory()
        command = [sys.executable, "-B", "-c", _COMPILE, self.folder.name]
        if subprocess.run(command, cwd=self.root, check=False).returncode:
            self.app.display_warning("The kernels could not be compiled now. They will be on first use.")
        else:
            build_data["force_include"][self.folder.name] = "dot/kernels/compiled"
