"""Builds the Cython core. Everything else is in pyproject.toml.

MKTBAYES_OPENMP=0 builds without OpenMP, and MKTBAYES_CHECKED=1 with bounds checks and symbols.
"""

import os
import platform
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CORE = Path("src/_core")
CHECKED = os.environ.get("MKTBAYES_CHECKED") == "1"
FLAGS = ["-O3", "-fno-math-errno", "-fno-wrapv", "-Wno-psabi", "-g" if CHECKED else "-g0"]


class BuildWithOpenMP(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extensions(self):
        if self.openmp_works():
            for extension in self.extensions:
                extension.extra_compile_args.append("-fopenmp")
                extension.extra_link_args.append("-fopenmp")
        super().build_extensions()

    def openmp_works(self):
        # A second libomp in one process crashes on macOS, so it is off there unless asked for.
        if os.environ.get("MKTBAYES_OPENMP", "0" if sys.platform == "darwin" else "1") == "0":
            return False
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_get_thread_num(); }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True


def extensions(sources, suffix="", flags=()):
    modules = [
        Extension(
            f"mktbayes._core.{source.stem}{suffix}",
            [str(source)],
            include_dirs=[str(CORE)],
            depends=sorted(map(str, CORE.glob("*.h"))),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            extra_compile_args=[*FLAGS, *flags],
        )
        for source in sources
    ]
    directives = {
        "language_level": 3,
        "boundscheck": CHECKED,
        "initializedcheck": CHECKED,
        "wraparound": False,
        "cdivision": True,
    }
    folder = f"build/cython{suffix}{'_checked' * CHECKED}"
    return cythonize(
        modules, build_dir=folder, include_path=[str(CORE)], compiler_directives=directives
    )


sources = sorted(CORE.glob("*.pyx"))
modules = extensions(sources)
if platform.machine().lower() in ("x86_64", "amd64"):
    # The same sources again. mktbayes._core.load picks one of the two builds at run time.
    modules += extensions([s for s in sources if s.stem != "cpu"], "_avx2", ["-mavx2", "-mfma"])

setup(
    packages=[*find_packages("src", include=["mktbayes*"]), "mktbayes._core"],
    package_dir={"mktbayes": "src/mktbayes", "mktbayes._core": str(CORE)},
    ext_modules=modules,
    cmdclass={"build_ext": BuildWithOpenMP},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
