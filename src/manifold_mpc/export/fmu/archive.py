"""A controller as an FMI 2.0 FMU, for model exchange and for co-simulation."""

import platform
import re
import uuid
import zipfile
from pathlib import Path
from xml.etree import ElementTree as tree

import jinja2

from manifold_mpc import __version__
from manifold_mpc.compiler import CompilerError, shared_library
from manifold_mpc.export.c.layers import literal
from manifold_mpc.export.c.self_test import nominal_measurements
from manifold_mpc.export.c.source import CCode
from manifold_mpc.files import atomic
from manifold_mpc.runtime.controller import Controller

_OUTPUT = {"causality": "output", "variability": "discrete"}
_BINARIES = {"Linux": "linux64/{}.so", "Darwin": "darwin64/{}.dylib"}

# The default communication step is the sample time divided by this. A longer one gets a warning.
_STEPS_PER_SAMPLE = 10

_HIDDEN = """\
/* These functions are not exported, so that calls cannot reach another FMU of the same name. */
#if defined(__GNUC__) && !defined(_WIN32) && !defined(__CYGWIN__)
#pragma GCC visibility push(hidden)
#endif

{header}
#if defined(__GNUC__) && !defined(_WIN32) && !defined(__CYGWIN__)
#pragma GCC visibility pop
#endif
"""


def write_fmu(path: Path, name: str, controller: Controller, exported: CCode) -> list[str]:
    """Writes the FMU, and returns notes for the user."""
    loop, middle = controller.start(), controller.parts.interface.region.mean(axis=0)
    usual = dict(zip(controller.variables, middle.tolist(), strict=True))
    starts = dict(
        zip(loop.measurements, nominal_measurements(controller, middle).tolist(), strict=True)
    )
    starts |= {each: usual[each] for each in loop.references}
    dt, header = float(controller.dt or 1), _HIDDEN.format(header=exported.header)
    # The GUID also marks serialized states, so it depends on all of the code.
    code = header + exported.source + _wrapper(name, starts, dt, guid="")
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, code)}}}"
    wrapper = _wrapper(name, starts, dt, guid=guid)
    files: dict[str, str | bytes] = {
        "modelDescription.xml": _description(name, controller, starts, guid, dt),
        f"sources/{name}.c": exported.source,
        f"sources/{name}.h": header,
        f"sources/{name}_fmu.c": wrapper,
    }
    notes = [] if controller.dt else ["The system has no `dt`, so the FMU samples once a second."]
    try:
        if platform.system() not in _BINARIES:
            raise CompilerError(f"none is made on {platform.system()}")
        whole = (exported.source + wrapper).replace(f'#include "{name}.h"', "")
        binary = shared_library(header + whole, "-O2", "-DFMU_WITHOUT_HEADERS")
        files["binaries/" + _BINARIES[platform.system()].format(name)] = binary
    except CompilerError as error:
        notes.append(f"warning: the FMU has sources, but no binary: {error}.")
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for place, content in files.items():
            archive.writestr(place, content)
    return notes


def _wrapper(name: str, starts: dict[str, float], dt: float, guid: str) -> str:
    """Returns the C source of the FMI functions."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), undefined=jinja2.StrictUndefined
    )
    source = templates.get_template("archive.c.j2").render(
        name=name,
        macro=name.upper(),
        guid=guid,
        dt=dt,
        tolerated_delay=dt / _STEPS_PER_SAMPLE,
        starts=[literal(value, single=False) for value in starts.values()],
    )
    return source + "\n"


def _description(
    name: str, controller: Controller, starts: dict[str, float], guid: str, dt: float
) -> bytes:
    """Returns modelDescription.xml."""
    verdict = re.sub(r"[^ -~]", " ", f"Verdict: {controller.verdict}. {controller.reason}")
    root = tree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=verdict,
        generationTool=f"manifold-mpc {__version__}",
        numberOfEventIndicators="0",
    )
    shared = {
        "modelIdentifier": name,
        "canNotUseMemoryManagementFunctions": "true",
        "canGetAndSetFMUstate": "true",
        "canSerializeFMUstate": "true",
    }
    for interface in (
        tree.SubElement(root, "ModelExchange", shared),
        tree.SubElement(
            root, "CoSimulation", shared, canHandleVariableCommunicationStepSize="true"
        ),
    ):
        sources = tree.SubElement(interface, "SourceFiles")
        for file in (f"{name}.c", f"{name}_fmu.c"):
            tree.SubElement(sources, "File", name=file)
    categories = tree.SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        tree.SubElement(categories, "Category", name=category)
    tree.SubElement(root, "DefaultExperiment", stepSize=repr(dt / _STEPS_PER_SAMPLE))
    variables = tree.SubElement(root, "ModelVariables")
    names = [*starts, *controller.inputs, "loop.status"]
    for number, each in enumerate(names):
        role = {"causality": "input"} if each in starts else _OUTPUT
        entry = tree.SubElement(
            variables, "ScalarVariable", role, name=each, valueReference=str(number)
        )
        start = {"start": repr(starts[each])} if each in starts else {}
        tree.SubElement(entry, "Integer" if each == names[-1] else "Real", start)
    structure = tree.SubElement(root, "ModelStructure")
    all_inputs = " ".join(str(index + 1) for index in range(len(starts)))  # direct feedthrough
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = tree.SubElement(structure, section)
        for index in range(len(starts), len(names)):
            tree.SubElement(unknowns, "Unknown", index=str(index + 1), dependencies=all_inputs)
    tree.indent(root)
    return tree.tostring(root, "utf-8", xml_declaration=True)
