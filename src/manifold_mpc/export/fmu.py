"""A controller as an FMU for co-simulation, by FMI 2.0."""

import platform
import re
import uuid
import zipfile
from pathlib import Path
from xml.etree import ElementTree as tree

import jinja2

from manifold_mpc import __version__
from manifold_mpc.compiler import CompilerError, shared_library
from manifold_mpc.export.blocks import literal
from manifold_mpc.export.c import Export
from manifold_mpc.export.self_test import usual_measurements
from manifold_mpc.files import atomic
from manifold_mpc.runtime.controller import Controller

_OUTPUT = {"causality": "output", "variability": "discrete"}
_BINARIES = {"Linux": "linux64/{}.so", "Darwin": "darwin64/{}.dylib"}


def write(path: Path, name: str, controller: Controller, exported: Export) -> list[str]:
    """Returns notes for the user."""
    loop, middle = controller.start(), controller._interface.region.mean(axis=0)
    usual = dict(zip(controller.variables, middle.tolist(), strict=True))
    starts = dict(
        zip(loop.measurements, usual_measurements(controller, middle).tolist(), strict=True)
    )
    starts |= {each: usual[each] for each in loop.references}
    guid, dt = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, exported.source)}}}", float(controller.dt or 1)
    wrapper = jinja2.Template(
        Path(__file__).with_suffix(".c.j2").read_text(), keep_trailing_newline=True
    ).render(
        name=name,
        macro=name.upper(),
        guid=guid,
        dt=dt,
        starts=[literal(v, False) for v in starts.values()],
    )
    files: dict[str, str | bytes] = {
        "modelDescription.xml": _description(name, controller, starts, guid, dt),
        f"sources/{name}.c": exported.source,
        f"sources/{name}.h": exported.header,
        f"sources/{name}_fmu.c": wrapper,
    }
    notes = [] if controller.dt else ["The system has no `dt`, so the FMU samples once a second."]
    try:
        if platform.system() not in _BINARIES:
            raise CompilerError(f"none is made on {platform.system()}")
        whole = (exported.source + wrapper).replace(f'#include "{name}.h"', "")
        binary = shared_library(exported.header + whole, "-O2", "-DFMU_WITHOUT_HEADERS")
        files["binaries/" + _BINARIES[platform.system()].format(name)] = binary
    except CompilerError as error:
        notes.append(f"warning: the FMU has sources, but no binary: {error}.")
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for place, content in files.items():
            archive.writestr(place, content)
    return notes


def _description(
    name: str, controller: Controller, starts: dict[str, float], guid: str, dt: float
) -> bytes:
    verdict = re.sub(r"[^ -~]", " ", f"Verdict: {controller.verdict}. {controller.reason}")
    root = tree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=verdict,
        generationTool=f"manifold-mpc {__version__}",
    )
    abilities = {
        "canHandleVariableCommunicationStepSize": "true",
        "canNotUseMemoryManagementFunctions": "true",
    }
    kind = tree.SubElement(root, "CoSimulation", abilities, modelIdentifier=name)
    sources = tree.SubElement(kind, "SourceFiles")
    for file in (f"{name}.c", f"{name}_fmu.c"):
        tree.SubElement(sources, "File", name=file)
    tree.SubElement(root, "DefaultExperiment", stepSize=repr(dt / 10))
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
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = tree.SubElement(structure, section)
        for index in range(len(starts), len(names)):
            tree.SubElement(unknowns, "Unknown", index=str(index + 1))
    tree.indent(root)
    return tree.tostring(root, "utf-8", xml_declaration=True)
