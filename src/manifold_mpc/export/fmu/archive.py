"""A controller as an FMI 2.0 FMU, for model exchange and for co-simulation."""

import platform
import re
import uuid
import zipfile
from functools import partial
from pathlib import Path
from xml.etree import ElementTree as tree

from manifold_mpc.compiler import CompilerError, render_c, shared_library
from manifold_mpc.export.c.self_test import nominal_measurements
from manifold_mpc.export.c.source import CCode
from manifold_mpc.export.c.syntax import literal
from manifold_mpc.files import atomic
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.version import __version__

_OUTPUT = {"causality": "output", "variability": "discrete"}
_TUNABLE = {"causality": "parameter", "variability": "tunable"}
_BINARIES = {"Linux": "linux64/{}.so", "Darwin": "darwin64/{}.dylib"}

# The default communication step is the sample time divided by this. A longer one gets a warning.
_STEPS_PER_SAMPLE = 10


def write_fmu(path: Path, name: str, controller: Controller, code: CCode) -> list[str]:
    """Writes the FMU, and returns notes for the user."""
    start_values = _start_values(controller)
    dt = float(controller.dt or 1)
    header = render_c(Path(__file__).with_suffix(".h.j2"), header=code.header)
    # The GUID also marks serialized states, so it depends on all of the code.
    sensors = controller.parts.estimator.sensors if controller.parts.estimator else []
    wrapper_with = partial(_wrapper, name, start_values, sensors, dt, controller.parts.interface)
    all_code = header + code.source + wrapper_with(guid="")
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, all_code)}}}"
    wrapper = wrapper_with(guid=guid)
    files: dict[str, str | bytes] = {
        "modelDescription.xml": _description(name, controller, start_values, guid, dt),
        f"sources/{name}.c": code.source,
        f"sources/{name}.h": header,
        f"sources/{name}_fmu.c": wrapper,
    }
    notes = [] if controller.dt else ["The system has no `dt`, so the FMU samples once a second."]
    try:
        if platform.system() not in _BINARIES:
            raise CompilerError(f"none is made on {platform.system()}")
        binary = shared_library(header + code.source + wrapper, "-O2", "-DFMU_WITHOUT_HEADERS")
        files["binaries/" + _BINARIES[platform.system()].format(name)] = binary
    except CompilerError as error:
        notes.append(f"warning: the FMU has sources, but no binary: {error}.")
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for place, content in files.items():
            archive.writestr(place, content)
    return notes


def _start_values(controller: Controller) -> dict[str, float]:
    """Returns a value for each measurement and reference, from the middle of the sampled region."""
    loop = controller.start()
    middle = controller.parts.interface.region.mean(axis=0)
    x = dict(zip(controller.variables, middle.tolist(), strict=True))
    y = dict(zip(loop.measurements, nominal_measurements(controller, middle).tolist(), strict=True))
    return y | {name: x[name] for name in loop.references}


def _wrapper(
    name: str,
    start_values: dict[str, float],
    sensors: list[str],
    dt: float,
    interface: Interface,
    guid: str,
) -> str:
    """Returns the C source of the FMI functions."""
    return render_c(
        Path(__file__).with_suffix(".c.j2"),
        name=name,
        macro=name.upper(),
        guid=guid,
        has_diagnosis=bool(sensors),
        is_tunable=bool(interface.tunable),
        allowed_values=interface.values or [],
        literal=literal,
        dt=dt,
        tolerated_delay=dt / _STEPS_PER_SAMPLE,
        start_values=[literal(value, "double") for value in start_values.values()],
    )


def _variable_types(controller: Controller, inputs: list[str]) -> dict[str, str]:
    """Returns the FMI type of each variable, in the order of the value references."""
    types = dict.fromkeys([*inputs, *controller.inputs], "Real") | {"loop.status": "Integer"}
    if estimator := controller.parts.estimator:
        for figure, kind in {"residual": "Real", "missing": "Integer", "stuck": "Integer"}.items():
            types |= {f"loop.{figure}.{sensor}": kind for sensor in estimator.sensors}
    return types | {"loop.outside_variable": "Integer"}


def _description(
    name: str, controller: Controller, start_values: dict[str, float], guid: str, dt: float
) -> bytes:
    """Returns modelDescription.xml."""
    verdict = re.sub(r"[^ -~]", " ", f"Verdict: {controller.verdict}. {controller.reason}")
    root = tree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=verdict,
        version=controller.identifier or "",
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
    types = _variable_types(controller, list(start_values))
    for number, (each, kind) in enumerate(types.items()):
        role = {"causality": "input"} if each in start_values else _OUTPUT
        entry = tree.SubElement(
            variables, "ScalarVariable", role, name=each, valueReference=str(number)
        )
        start = {"start": repr(start_values[each])} if each in start_values else {}
        tree.SubElement(entry, kind, start)
    numbered = ", ".join(f"{i} for {each}" for i, each in enumerate(controller.variables))
    variables[-1].set("description", f"The variable that set status 1: -1 for none, {numbered}")
    for each, default in controller.start().tuned.items():
        number, (low, high) = len(variables), controller.tunable[each]
        entry = tree.SubElement(
            variables, "ScalarVariable", _TUNABLE, name=each, valueReference=str(number)
        )
        tree.SubElement(entry, "Real", start=repr(default), min=repr(low), max=repr(high))
    structure = tree.SubElement(root, "ModelStructure")
    inputs, parameters = range(len(start_values)), range(len(types), len(variables))
    for section, known in {"Outputs": [*inputs], "InitialUnknowns": [*inputs, *parameters]}.items():
        all_inputs = " ".join(str(index + 1) for index in known)  # direct feedthrough
        unknowns = tree.SubElement(structure, section)
        for index in range(len(start_values), len(types)):
            tree.SubElement(unknowns, "Unknown", index=str(index + 1), dependencies=all_inputs)
    tree.indent(root)
    return tree.tostring(root, "utf-8", xml_declaration=True)
