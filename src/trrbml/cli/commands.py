"""This module declares the commands and their help. Each imports its work only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

import trrbml

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The problem file, in TOML.")]
Json = Annotated[
    bool, typer.Option("--json", help="Print the result as JSON, and nothing else, on stdout.")
]
Method = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="'auto' is the fastest certified method. The others are 'fom' (the full model "
        "alone), 'tr-rb', 'relaxed-tr-rb' and 'tr-rb-ml'.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write result.json, report.html and a checkpoint here."),
]
Resume = Annotated[
    bool,
    typer.Option("--resume", help="Go on from the checkpoint in --out, after Ctrl-C or a crash."),
]
Export = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH",
        help="Write the temperature field for ParaView: NAME.vtu for the end of the run, "
        "NAME.pvd or NAME.xdmf for a series.",
    ),
]
At = Annotated[
    list[float] | None,
    typer.Option(metavar="SECONDS", help="A time to export instead. Repeat it for several."),
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"trrbml {trrbml.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit conductivities, capacities, film coefficients and sources to measurements.

    \b
    To begin with:
      trrbml demo --out demo           see a whole fit; open demo/report.html
      trrbml inspect part.msh          learn the names of the mesh's groups
      trrbml inspect log.csv           see how a log is read; get its [data] section
      trrbml simulate part.toml        check the model by running it forward
      trrbml fit part.toml --out run   estimate its parameters
      trrbml fit a.toml b.toml         fit several experiments together

    'trrbml fit --help' shows a whole problem file.

    Results go to standard output, progress and warnings to standard error. The exit code is 0 when
    done, 1 if a fit did not converge, and 2 for bad input.
    """


@app.command()
def demo(
    method: Method = "auto", out: Out = None, resume: Resume = False, json: Json = False
) -> None:
    """Fit a built-in example: one floor of a building.

    Recovers the conductivities of the walls and the doors, both 0.05, from a simulated field of
    9,851 temperatures over 10,000 steps. With --out, the report shows the floor plan.
    """
    from trrbml.cli import fitting

    raise typer.Exit(fitting.demo(fitting.Request(method, out, resume, json)))


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A mesh or a log.")],
    boundary_file: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A second file, with tagged facets.")
    ] = None,
    scale: Annotated[
        float, typer.Option(metavar="FACTOR", help="Metres per mesh unit: 0.001 for millimetres.")
    ] = 1.0,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Read the file as a log, with this key of [data]. Repeat it for more.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """List a mesh's regions and boundaries, or a log's columns.

    For a log (.csv, .txt, .dat, .xlsx, .lvm and so on), gives each column's position and range,
    the span and spacing of the times, the gaps, and the [data] section for a problem file.

    For a mesh, gives each group's length, area or volume. Use the names as [regions.NAME] and
    [boundaries.NAME] in a problem file; a group without a name goes by its number.

    These formats open: Gmsh (.msh), XDMF (.xdmf), Salome (.med), Abaqus (.inp) and VTU (.vtu). So
    do meshio's other volume meshes, such as VTK (.vtk), Medit (.mesh), Nastran (.bdf), Netgen
    (.vol) and, after 'pip install netCDF4', Exodus (.exo).
    """
    from trrbml.cli import inspecting, inspecting_logs

    if file.suffix.lower() == ".toml":
        raise trrbml.InputError(
            f"{file}: is a problem file, not in the format of a mesh or a log; check it with "
            "'trrbml simulate', or inspect the files that it names"
        )
    if not (settings or inspecting_logs.is_log(file)):
        inspecting.inspect(file, boundary_file, scale, json)
    elif boundary_file is None and scale == 1:
        inspecting_logs.inspect(file, settings or [], json)
    else:
        raise trrbml.InputError(f"{file}: --scale and --boundary-file are for meshes, not for logs")


@app.command()
def simulate(
    file: File,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="A parameter's value. Repeat it for more."
        ),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Write the sensors at every step as CSV.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the same as DIR/sensors.csv.")
    ] = None,
    export: Export = None,
    at: At = None,
    json: Json = False,
) -> None:
    """Run the model forward, and show what its sensors read.

    The file needs neither parameters nor readings. A parameter that is not set takes its start,
    or else the middle of its range.

    \b
      trrbml simulate wall.toml --set k=0.7 --csv sensors.csv
      trrbml simulate wall.toml --export field.vtu --at 3600
    """
    from trrbml.cli import simulating

    simulating.simulate(file, settings or [], csv, out, export, at or None, json)


@app.command()
def fit(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="The problem file, in TOML. Several are fitted together, and share the "
            "parameters that have the same name.",
        ),
    ],
    method: Method = "auto",
    solver: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="'auto' chooses by time and memory. 'multigrid' needs no factorisation; 'krylov' "
            "and 'march' take one.",
        ),
    ] = "auto",
    out: Out = None,
    resume: Resume = False,
    starts: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Search from N well-spread starts; list the distinct minima."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run the starts, or else the experiments of a joint fit, side by side on the Dask "
            "cluster at tcp://HOST:PORT; needs trrbml[dask]. A scheduler runs whatever it is sent, "
            "so it belongs on a trusted network.",
        ),
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Add the posterior, with N effective draws or more."),
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Give up after N outer iterations.")
    ] = None,
    export: Export = None,
    at: At = None,
    json: Json = False,
) -> None:
    """Estimate parameters from measurements.

    Prints each value with its standard error, and each sensor's remaining error. This file finds a
    slab's conductivity from a log with the columns time, T_hot and T_mid:

    \b
      version = 2
      [mesh]       # or: file = "part.msh"
      layers = [{ name = "slab", thickness = 0.05 }]
      [data]
      file = "log.csv"
      time = "time"
      [parameters]
      k = { min = 0.1, max = 10 }
      [regions.slab]
      conductivity = "k"
      capacity = 2e6
      [boundaries.left]
      temperature = { column = "T_hot" }
      [initial]
      temperature = "steady"
      [sensors.middle]
      at = [0.025]
      column = "T_mid"
    """
    from trrbml.cli import fitting

    request = fitting.Request(
        method, out, resume, json, starts, scheduler, max_iterations, len(files) > 1, sample, solver
    )
    raise typer.Exit(fitting.fit(files, request, export, at or None))
