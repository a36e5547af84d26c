"""Builds the Cython core. Everything else is in pyproject.toml.

MKTBAYES_OPENMP=0 builds without OpenMP, and MKTBAYES_CHECKED=1 with bounds checks and symbols.
"""

import multiprocessing
import os
import re
import shutil
import sys
import sysconfig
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
        if self.compiler.compiler_type == "msvc":
            self.use_clang()
        elif self.openmp_works():
            for extension in self.extensions:
                extension.extra_compile_args.append("-fopenmp")
                extension.extra_link_args.append("-fopenmp")
        super().build_extensions()

    def use_clang(self):
        """MSVC has no vector extensions. Clang's front end for it has, and links the same way."""
        self.compiler.initialize()
        self.compiler.cc = shutil.which("clang-cl") or sys.exit("mktbayes needs LLVM's clang-cl")
        for extension in self.extensions:
            extension.extra_compile_args = [
                f"/clang:{flag}" for flag in extension.extra_compile_args
            ]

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


def module_name(source):
    return ".".join(["mktbayes._core", *source.relative_to(CORE).with_suffix("").parts])


def extension(name, source, flags=()):
    return Extension(
        name,
        [str(source)],
        include_dirs=[str(CORE)],
        depends=sorted(map(str, CORE.rglob("*.h"))),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=[*FLAGS, *flags],
    )


def translate(sources):
    directives = {
        "language_level": 3,
        "boundscheck": CHECKED,
        "initializedcheck": CHECKED,
        "wraparound": False,
        "cdivision": True,
    }
    # Workers that are not forked would run this file again.
    workers = min(os.cpu_count(), 8) if multiprocessing.get_start_method() == "fork" else 0
    return cythonize(
        [extension(module_name(source), source) for source in sources],
        build_dir=f"build/cython{'_checked' * CHECKED}",
        include_path=[str(CORE)],
        compiler_directives=directives,
        nthreads=workers,
    )


def for_avx2(module):
    """The same C under another name, which spares Cython a second run."""
    source = Path(module.sources[0])
    twin = source.with_stem(f"{source.stem}_avx2")
    if not twin.exists() or twin.stat().st_mtime < source.stat().st_mtime:
        names = rf'PyInit_{source.stem}\b|"{re.escape(module.name)}(?=")'
        twin.write_bytes(re.sub(names.encode(), rb"\g<0>_avx2", source.read_bytes()))
    return extension(f"{module.name}_avx2", twin, ["-mavx2", "-mfma"])


sources = sorted(CORE.rglob("*.pyx"))
modules = translate(sources)
if sysconfig.get_platform().endswith("x86_64"):
    # mktbayes._core picks one of the two builds at run time.
    modules += [for_avx2(module) for module in modules if not module.name.endswith(".cpu")]

setup(
    packages=[
        *find_packages("src", include=["mktbayes*"]),
        *(f"mktbayes.{name}" for name in find_packages("src", include=["_core*"])),
    ],
    package_dir={"mktbayes": "src/mktbayes", "mktbayes._core": str(CORE)},
    ext_modules=modules,
    cmdclass={"build_ext": BuildWithOpenMP},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
