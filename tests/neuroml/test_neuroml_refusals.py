"""What cannot be simulated is refused by name, with its file and line; what is not used does no harm."""

import random
import re

import pytest
from neuroml_snippets import (
    BALL,
    DENSITY,
    FILES,
    LEAK,
    STEADY,
    cell_text,
    channel,
    component_type,
    group,
    lems,
    load,
    segment,
    species,
    steady_state_of,
    variable,
    write,
)

import hhcore as hh
from hhcore.io.neuroml import read_lems, read_neuroml

SCHEME = '<ionChannelKS id="c"><gateKS id="g" instances="1"/></ionChannelKS>'
DOUBLING = "".join(variable(f"a{n}", f"a{n + 1} * a{n + 1}") for n in range(60)) + variable("a60", "v / MV")


def own_pool(slope, extra=""):
    dynamics = f"""<StateVariable name="concentration"/><StateVariable name="extConcentration"/>
    <TimeDerivative variable="concentration" value="{slope}"/>{extra}"""
    definitions = LEAK + '<own id="pool"/>' + component_type("own", "concentrationModel", dynamics)
    return {"definitions": definitions, "inside": species()}


def including(name, other):
    return group(name, extra=f'<include segmentGroup="{other}"/>')


def on_group(*groups):
    return {"morphology": BALL + "".join(groups), "membrane": DENSITY.replace("/>", ' segmentGroup="a"/>')}


FLAT = channel(f'<gateHHInstantaneous id="x" instances="1">{STEADY.replace("5mV", "0mV")}</gateHHInstantaneous>')
OWN_FLAT = FLAT.replace("HHSigmoidVariable", "own") + component_type(
    "own", "baseHHVariable", variable("x", "exp(v / scale)")
)
TWIG = BALL + segment(1, 0, (1, 0, 1))
ASSIGNMENT = '<StateAssignment variable="concentration" value="1"/>'
CASES = '<ConditionalDerivedVariable name="y"><case value="1"/><Case value="0"/></ConditionalDerivedVariable>'

REFUSED = {
    "'segmentgroup'. Did you mean 'segmentGroup'": {"membrane": DENSITY.replace("/>", ' segmentgroup="a"/>')},
    "'group'. Did you mean 'segmentGroup'": {"membrane": DENSITY.replace("/>", ' group="a"/>')},
    "'Segment'. Did you mean 'segment'": {"membrane": DENSITY.replace("/>", ' Segment="0"/>')},
    "'ino'. Did you mean 'ion'": {"membrane": DENSITY.replace("/>", ' ino="ca"/>')},
    "Did you mean 'fractionAlong'": {"morphology": TWIG.replace("Along", "along")},
    "erev is missing; is 'eRev' meant": {"membrane": DENSITY.replace("erev", "eRev")},
    "cycle: ['a', 'a']": on_group(including("a", "a")),
    "its includes form a cycle": on_group(including("a", "b"), including("b", "c"), including("c", "b")),
    "<steadyState>: with these values, its formula for x divides by zero": {"definitions": FLAT},
    "divides by zero": {"definitions": OWN_FLAT},
    "needs from 2 to 128 states": {"definitions": SCHEME},
    "unknown state 'b'": {
        "definitions": SCHEME.replace("/>", '><openState id="a"/><tauInfTransition from="a" to="b"/></gateKS>')
    },
    "its current needs a <species>": {"membrane": '<channelDensityGHK id="d" ionChannel="c"/>'},
    "follows ca, for a current of k": {"membrane": '<channelDensityGHK id="d" ionChannel="c" ion="k"/>'},
    "on several compartments": {"membrane": '<channelPopulation id="d" ionChannel="c"/>', "morphology": TWIG},
    "q10Fixed on a membrane": {"membrane": "<q10Fixed/>"},
    "a passive channel has no gates": {"definitions": '<ionChannelPassive id="c"><gate/></ionChannelPassive>'},
    "needs one <timeCourse>": {"definitions": channel(f'<gateHHtauInf instances="1">{STEADY}</gateHHtauInf>')},
    "needs a <species> for ca": {"membrane": DENSITY.replace("Density ", "DensityNernst ", 1)},
    "unknown ionChannel 'c'": {"definitions": ""},
    "should have a unit of voltage": {"membrane": DENSITY.replace("-70mV", "-70ms")},
    "should have a unit of conductanceDensity": {"membrane": DENSITY.replace(" mS_per_cm2", "")},
    "Did you mean 'mV'": {"membrane": DENSITY.replace("mV", "mv")},
    "too large": {"membrane": DENSITY.replace("-70", "1e999")},
    "must be non-negative": {"membrane": DENSITY.replace("2 mS", "-2 mS")},
    "unknown segment group 'nowhere'": {"membrane": DENSITY.replace("/>", ' segmentGroup="nowhere"/>')},
    "defined differently": {"definitions": LEAK + channel("")},
    "function 'random'": {"definitions": steady_state_of("random(1)")},
    "function '__import__'": {"definitions": steady_state_of("__import__(1)")},
    "needs 'pH'": {"definitions": steady_state_of("pH")},
    "unexpected end": {"definitions": steady_state_of("(v +")},
    "in terms of itself": {"definitions": steady_state_of("y", variable("y", "x"))},
    "nested too deeply": {"definitions": steady_state_of("(" * 5000 + "v" + ")" * 5000)},
    "longer than 10000": {"definitions": steady_state_of("a0", DOUBLING)},
    "evaluates to inf": {"definitions": steady_state_of("v * exp(1000)")},
    "Regime": {"definitions": steady_state_of("v", '<Regime name="r"/>')},
    "without end": {"definitions": channel("<own/>") + component_type("own", "own", "")},
    "no children called gates": {
        "definitions": steady_state_of("y", '<DerivedVariable name="y" select="gates[*]/q" reduce="add"/>')
    },
    "got mean": {"definitions": steady_state_of("y", '<DerivedVariable name="y" select="a/q" reduce="mean"/>')},
    "y is not a state variable": own_pool("0", '<TimeDerivative variable="y" value="1"/>'),
    "Transition": own_pool("0", '<OnCondition test="concentration .gt. 1"><Transition regime="r"/></OnCondition>'),
    "concentraton is not a state": own_pool("0", f"<OnStart>{ASSIGNMENT.replace('tion', 'ton')}</OnStart>"),
    "support StateAsignment": own_pool("0", f"<OnStart>{ASSIGNMENT.replace('ss', 's')}</OnStart>"),
    "support case": {"definitions": steady_state_of("y", CASES)},
    "support proximall": {"morphology": TWIG.replace('<distal x="1"', '<proximall/><distal x="1"')},
    "support too": on_group(group("a", extra='<path><too segment="0"/></path>')),
    "<TimeDerivative>: it is defined differently": own_pool(
        "0", '<TimeDerivative variable="concentration" value="1"/>'
    ),
    "'x'>: it is defined differently": {"definitions": steady_state_of("1", variable("x", "0"))},
    "'a'>: it is defined differently": on_group(group("a", 0), group("a")),
    "'K'>: it is defined differently": {
        "definitions": steady_state_of("K") + '<Constant name="K" value="1"/><Constant name="K" value="0"/>'
    },
    "there is no segment 4": {"morphology": BALL + segment(1, 4, (1, 0, 1))},
    "another segment has this id": {"morphology": BALL + BALL},
    "cycle of parents": {"morphology": BALL + segment(1, 2, (1, 0, 1)) + segment(2, 1, (2, 0, 1))},
    "exactly one segment": {"morphology": ""},
    "from 0 to 1": {"morphology": BALL + segment(1, 0, (1, 0, 1), fraction=2)},
    "µm, got 1e+18": {"morphology": BALL + segment(1, 0, (1, 0, 1e18))},
    "µm, got 1e-200": {"morphology": BALL + segment(1, 0, (1, 0, 1e-200))},
    "x must be a number": {"morphology": BALL + segment(1, 0, ("nan", 0, 1))},
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_cell_is_refused(tmp_path, message):
    with pytest.raises(hh.FormatError, match=rf"model\.nml, line \d+: .*{re.escape(message)}"):
        load(tmp_path, **REFUSED[message])


def test_a_refusal_names_the_included_file_and_only_what_is_used_counts(tmp_path):
    write(tmp_path, "\n\n" + SCHEME + component_type("odd", "nothing", "<Regime/>"), "scheme.nml")
    include = '<include href="scheme.nml"/>'
    with pytest.raises(hh.FormatError, match=r"scheme\.nml, line 3: <gateKS 'g'>"):
        load(tmp_path, definitions=include)
    assert load(tmp_path, definitions=include + include, membrane="").membrane.channels == ()


def test_a_type_that_is_not_included_is_sought_beside_its_user(tmp_path):
    gate, _, definition = steady_state_of("v / MV").partition("</ionChannelHH>")
    gate += "</ionChannelHH>"
    with pytest.raises(hh.FormatError, match="own, and no included file defines it"):
        load(tmp_path, definitions=gate)
    write(tmp_path, "<own", "broken.nml")
    write(tmp_path, definition, "types.nml")
    assert load(tmp_path, definitions=gate).membrane["c"]["x"].inf == "v"
    write(tmp_path, definition.replace("v / MV", "1"), "rival.nml")
    with pytest.raises(hh.FormatError, match="defined differently"):
        load(tmp_path, definitions=gate)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ('<projection id="p"><connection id="0"/></projection>', "the attribute synapse is missing"),
        ('<inputList component="rain"><input target="pop[0]" segment="0"/></inputList>', "mean 'segmentId'"),
        ('<synapticConnection from="pop[0]" to="pop[0]"/>', "synapticConnection"),
        ('<population id="other" component="point" size="1"/>', "izhikevichCell"),
        ('<explicitInput target="pop[0]" input="rain"/>', "poissonFiringSynapse"),
        ('<explicitInput target="pop[1]" input="rain"/>', "no member 1"),
        ('<explicitInput target="pip[0]" input="rain"/>', "Did you mean 'pop'"),
        ('<inputList component="rain"><input target="pop[0]" segmentId="3"/></inputList>', "no segment 3"),
        ('<population id="pop" component="cell" size="2"/>', "defined differently"),
    ],
    ids=range(9),
)
def test_a_network_is_refused(tmp_path, network, message):
    path = lems(tmp_path, network, '<izhikevichCell id="point"/><poissonFiringSynapse id="rain"/>')
    with pytest.raises(hh.FormatError, match=rf"LEMS\.xml, line \d+: .*{message}"):
        read_lems(path)


@pytest.mark.parametrize(
    ("href", "message"),
    [("model.nml", "cycle"), ("other.nml", "cycle"), ("absent.nml", "cannot find"), (".", "cannot find")],
)
def test_bad_includes(tmp_path, href, message):
    write(tmp_path, '<include href="./model.nml"/>', "other.nml")
    with pytest.raises(hh.FormatError, match=message):
        load(tmp_path, definitions=f'<include href="{href}"/>')


def test_an_include_given_as_a_url_is_not_read(tmp_path):
    with pytest.raises(hh.FormatError, match="not fetched"):
        load(tmp_path, definitions=f'<include href="{write(tmp_path, LEAK, "leak.nml").as_uri()}"/>')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'<!DOCTYPE n [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><neuroml id="&b;"/>', "entities"),
        (b'<!DOCTYPE n [<!ENTITY a SYSTEM "model.nml">]><neuroml>&a;</neuroml>', "entities"),
        (b"<neuroml>" + b"<a>" * 100_000, "nested"),
        (b"<neuroml>\n<cell></neuroml>", "line 2: not well-formed"),
        (b"", "not well-formed"),
        (b"<neuroml>\xb5m</neuroml>", "declared encoding"),
        (b'<?xml version="1.0" encoding="none"?><neuroml/>', "encoding"),
        (b"<channelml/>", "expected <neuroml>"),
        (b"<neuroml/>", "no <cell>"),
    ],
    ids=range(9),
)
def test_bad_xml(tmp_path, content, message):
    (tmp_path / "model.nml").write_bytes(content)
    with pytest.raises(hh.FormatError, match=message):
        read_neuroml(tmp_path / "model.nml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_declared_encodings(tmp_path, encoding):
    declared = encoding.removesuffix("-sig")
    text = f'<?xml version="1.0" encoding="{declared}"?><neuroml><notes>µm</notes>{cell_text()}</neuroml>'
    (tmp_path / "saved.nml").write_text(text, encoding=encoding, newline="\r\n")
    assert read_neuroml(tmp_path / "saved.nml") == load(tmp_path)


def test_damaged_attributes_load_or_raise_our_errors(tmp_path):
    texts = {path.name: path.read_text(encoding="utf-8") for path in FILES.iterdir()}
    values = [(name, match) for name in sorted(texts) for match in re.finditer(r'(?<==")[^"]*', texts[name])]
    odd = ["", "0", "-1", "1e308", "1e-320", "nan", "0mV", "1e300 s", "v", "a/b", *(m[0] for _, m in values)]
    draw = random.Random(0)
    outcomes = set()
    for damaged, match in values:
        changed = texts[damaged][: match.start()] + draw.choice(odd[: draw.choice([10, None])])
        for name, text in (texts | {damaged: changed + texts[damaged][match.end() :]}).items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        try:
            outcomes.add(type(read_lems(tmp_path / "LEMS_squid.xml")).__name__)
        except hh.FormatError:
            outcomes.add("refused")
    assert outcomes == {"Experiment", "refused"}


def test_valid_attributes_and_shared_groups_are_no_mistake(tmp_path):
    extras = ' segment="0" metaid="m" neuroLexId="n" xsi:type="t"/>'
    assert load(tmp_path, membrane=DENSITY.replace("/>", extras)) == load(tmp_path)
    both = group("a", extra='<include segmentGroup="b"/><include segmentGroup="c"/>')
    assert load(tmp_path, **on_group(both, including("b", "c"), group("c", 0))).membrane.channels


@pytest.mark.parametrize("quantity", ["pop[0]/V", "pop[0]/b/membraneProperties/e/iDensity"])
def test_a_run_that_would_record_nothing(tmp_path, quantity):
    experiment = read_lems(lems(tmp_path, "", outputs=[quantity]))
    with pytest.raises(hh.ModelError, match=f"unrecorded: {re.escape(quantity)}"):
        experiment.run()


@pytest.mark.parametrize(("read", "path"), [(read_neuroml, None), (read_lems, 3), (read_lems, "")])
def test_a_path_that_is_none(read, path):
    with pytest.raises(hh.ModelError, match="path must be"):
        read(path)


def test_a_cell_that_is_chosen_must_have_one_meaning(tmp_path):
    path = write(tmp_path, cell_text() + cell_text(membrane=""))
    with pytest.raises(hh.FormatError, match="defined differently"):
        read_neuroml(path, cell="cell")


def test_a_part_may_be_spelt_as_a_component(tmp_path):
    twig = segment(1, 0, (9, 0, 1))
    spelt = twig.replace("<segment", '<Component type="segment"').replace("</segment", "</Component")
    assert load(tmp_path, morphology=BALL + spelt) == load(tmp_path, morphology=BALL + twig)
