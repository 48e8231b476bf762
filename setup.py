"""Builds the Cython kernels in src/_ext as trrbml._kernels. The rest is in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

kernels = Extension(
    "trrbml._kernels",
    ["src/_ext/kernels.pyx"],
    include_dirs=["src/_ext"],
    depends=glob("src/_ext/*.h"),
    # Inlining Cython's large helpers costs seconds to compile and gains nothing. The inner loops
    # are inlined by their own attribute.
    extra_compile_args=["-O3", "-g0", "-fno-inline-functions"],
)

setup(
    ext_modules=cythonize(
        [kernels],
        build_dir="build/cython",
        include_path=["src/_ext"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
            "auto_pickle": False,
        },
    )
)
