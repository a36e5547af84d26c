"""Builds the Cython core. Everything else is in pyproject.toml.

MKTBAYES_CHECKED=1 builds with bounds checks and symbols.
"""

import multiprocessing
import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

CORE = Path("src/_core")
CHECKED = os.environ.get("MKTBAYES_CHECKED") == "1"
# A free-threaded Python has no limited API, so its wheel serves that one version.
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")
FLAGS = ["-O3", "-fno-math-errno", "-fno-wrapv", "-Wno-psabi", "-g" if CHECKED else "-g0"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-DMB_WIDE"]
# These gain a quarter or more from eight lanes.
WIDE = (
    ".error_correction.own.sweep", ".error_correction.sweep", ".rng.variates", ".strategic.game",
    ".tobit.expectations", ".tobit.sweep",
)  # fmt: skip


class BuildInParallel(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extensions(self):
        if self.compiler.compiler_type == "msvc":
            self.use_clang()
        super().build_extensions()

    def use_clang(self):
        """MSVC has no vector extensions. Clang's front end for it has, and links the same way."""
        self.compiler.initialize()
        self.compiler.cc = shutil.which("clang-cl") or sys.exit("mktbayes needs LLVM's clang-cl")
        for extension in self.extensions:
            extension.extra_compile_args = [
                f"/clang:{flag}" for flag in extension.extra_compile_args
            ]


def module_name(source):
    return ".".join(["mktbayes._core", *source.relative_to(CORE).with_suffix("").parts])


def extension(name, source, flags=()):
    return Extension(
        name,
        [str(source)],
        include_dirs=[str(CORE)],
        depends=sorted(map(str, CORE.rglob("*.h"))),
        define_macros=[("Py_LIMITED_API", "0x030B0000")] * LIMITED_API,
        py_limited_api=LIMITED_API,
        extra_compile_args=[*FLAGS, *flags],
    )


def translate(sources):
    directives = {
        "language_level": 3,
        "boundscheck": CHECKED,
        "initializedcheck": CHECKED,
        "wraparound": False,
        "cdivision": True,
        "freethreading_compatible": not LIMITED_API,  # no module has state of its own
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


def twin_of(module, suffix, flags):
    """The same C under another name, which spares Cython a second run."""
    source = Path(module.sources[0])
    twin = source.with_stem(f"{source.stem}{suffix}")
    if not twin.exists() or twin.stat().st_mtime < source.stat().st_mtime:
        names = rf'PyInit_{source.stem}\b|"{re.escape(module.name)}(?=")'
        twin.write_bytes(re.sub(names.encode(), rb"\g<0>" + suffix.encode(), source.read_bytes()))
    return extension(module.name + suffix, twin, flags)


sources = sorted(CORE.rglob("*.pyx"))
modules = translate(sources)
if sysconfig.get_platform().endswith("x86_64"):
    # mktbayes._core picks one of the builds at run time.
    modules += [
        *(twin_of(one, "_avx2", AVX2) for one in modules if not one.name.endswith(".cpu")),
        *(twin_of(one, "_avx512", AVX512) for one in modules if one.name.endswith(WIDE)),
    ]

setup(
    packages=[
        *find_packages("src", include=["mktbayes*"]),
        *(f"mktbayes.{name}" for name in find_packages("src", include=["_core*"])),
    ],
    package_dir={"mktbayes": "src/mktbayes", "mktbayes._core": str(CORE)},
    ext_modules=modules,
    cmdclass={"build_ext": BuildInParallel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED_API else {},
)
