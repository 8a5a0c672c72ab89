"""Builds the compiled core.

`csrc/bindings/NAME.cpp` and `csrc/kernels/NAME/*.cpp` become `spcore._NAME`, and so does each
`csrc/cython/NAME.pyx`. Nothing is linked: BLAS and LAPACK come from SciPy at run time.
"""

import os
import sys
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from pybind11.setup_helpers import ParallelCompile, Pybind11Extension, build_ext, has_flag
from setuptools import Extension, find_packages, setup

if sys.platform == "win32":
    FLAGS, LINK_FLAGS = ["/O2"], []
else:
    # -fopenmp-simd honours `omp simd` and needs no OpenMP library; threads are std::thread.
    FLAGS = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-pthread"]
    LINK_FLAGS = ["-pthread"]
EXTRA_FLAGS = os.environ.get("SPMARKET_FLAGS", "").split()


class BuildExtensions(build_ext):
    def build_extensions(self) -> None:
        # GCC's unroll-and-jam turns a loop over vector lanes into scalar code, five times slower.
        flag = "-fno-loop-unroll-and-jam"
        if sys.platform != "win32" and has_flag(self.compiler, flag):
            for extension in self.extensions:
                extension.extra_compile_args.append(flag)
        self.parallel = int(os.environ.get("SPMARKET_BUILD_JOBS", "0")) or True
        super().build_extensions()


def options(name: str) -> dict[str, list[str]]:
    headers = ["kernels/common/*.hpp", f"kernels/{name}/*.hpp", "bindings/*.hpp"]
    return {
        "include_dirs": ["csrc"],
        "depends": [path for pattern in headers for path in sorted(glob(f"csrc/{pattern}"))],
        "extra_compile_args": FLAGS + EXTRA_FLAGS,
        "extra_link_args": LINK_FLAGS + EXTRA_FLAGS,
    }


bindings = [
    Pybind11Extension(
        f"spcore._{path.stem}",
        [path.as_posix(), *sorted(glob(f"csrc/kernels/{path.stem}/*.cpp"))],
        cxx_std=17,
        **options(path.stem),
    )
    for path in sorted(Path("csrc/bindings").glob("*.cpp"))
]
cython_modules = [
    Extension(f"spcore._{path.stem}", [path.as_posix()], language="c++", **options(path.stem))
    for path in sorted(Path("csrc/cython").glob("*.pyx"))
]

ParallelCompile("SPMARKET_BUILD_JOBS").install()
setup(
    packages=[*find_packages(include=["spcore*"]), *find_packages("python")],
    package_dir={"spcore": "spcore", "spmarket": "python/spmarket"},
    package_data={"": ["py.typed", "*.pyi", "*.html", "*.css"]},
    include_package_data=False,
    cmdclass={"build_ext": BuildExtensions},
    ext_modules=bindings + cythonize(cython_modules, build_dir="build/cython", language_level=3),
)
