"""Each page explains an abbreviation where it first uses it, or links it to the glossary."""

import re
from pathlib import Path

import pytest

import spatreg as sr

ROOT = Path(__file__).parent.parent
GLOSSARY = ROOT / "docs/glossary.md"
ANCHORS = re.findall(r'<a id="([^"]+)">', GLOSSARY.read_text("utf-8"))
PAGES = {
    page.relative_to(ROOT).as_posix().removeprefix("docs/").removesuffix(".md"): page
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
}

# Two capitals in a row make an abbreviation, unless it is a unit or the name of a product.
ABBREVIATION = re.compile(r"\b(?:k-)?[A-Za-z]*[A-Z]{2}[A-Za-z0-9]*\b")
NAMES = re.compile(
    r"AMD|ASReml|BSD|CAST|CC0|EPYC|[KMG]B|Geo(EAS|JSON|TIFF)|glmmTMB|GPBoost|GPL|GSLIB|MATLAB"
    r"|OpenBLAS|OSMnx|PLUS|pyGAM|PyPI|QGIS|SAS|SpATS|SPSS|US|USA|CITATION|CSV|HTML|PDF|PNG"
)
LINK = re.compile(r"\[([^\]]*)\]\(([^)]*)\)")


def prose(text):
    """Drop code and headings, and join the lines."""
    text = re.sub(r"(?ms)^ *```.*?^ *```", "", text)
    text = re.sub(r"(?m)^(#|:::).*|<sub>.*?</sub>|!\[[^\]]*\]\([^)]*\)|<[a-z/][^>]*>", "", text)
    words = re.sub(r"`[^`]*`", "`code`", text).split()
    return " ".join(word for word in words if "′" not in word)  # X′WX is a product of matrices


def spells(words, abbreviation):
    """Whether the abbreviation's letters come in order, from the start of one of a few words."""
    letters = re.sub(r"[^a-z]", "", abbreviation.lower())
    return bool(re.search(r"\b" + ".*".join(letters), words.lower())) and " " in words.strip()


def is_spelled_out(before, word, after):
    """Accept "long form (LF)", "long form, or LF", "LF (long form)" and "LF, the long form"."""
    count = len(word) + 3
    behind = re.search(r"([^.:;|()]+)(\(|, (or )?)[*_]*$", before)
    ahead = re.match(r"s?[*_]*( \(|, |: | is | are | stands for | means )([^.:;|()]+)", after)
    return bool(
        (behind and spells(" ".join(behind[1].split()[-count:]), word))
        or (ahead and spells(" ".join(ahead[2].split()[:count]), word))
    )


def unexplained(text):
    """List the abbreviations whose first use is neither spelled out nor a link to the glossary."""
    text = LINK.sub(lambda m: f"⟦{m[1]}⟧" if "glossary.md#" in m[2] else m[1], prose(text))
    seen, found = set(), []
    for match in ABBREVIATION.finditer(text):
        word = match[0].removesuffix("s")
        is_class = word in sr.__all__ and not word.isupper()
        if word in seen or is_class or NAMES.fullmatch(word):
            continue
        seen.add(word)
        before, after = text[: match.start()], text[match.end() :]
        if before.rfind("⟦") <= before.rfind("⟧") and not is_spelled_out(before, word, after):
            found.append(f"{word}: ...{before[-30:]}{match[0]}{after[:30]}...")
    return found


@pytest.mark.parametrize("name", sorted(set(PAGES) - {"glossary"}))
def test_abbreviations_are_explained(name):
    found = unexplained(PAGES[name].read_text("utf-8"))
    assert not found, "\n".join(["Spell these out, or link them to the glossary:", *found])


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("It uses REML. Restricted maximum likelihood (REML) is good.", 1),
        ("It uses restricted maximum likelihood (REML). REML is good.", 0),
        ("It uses REML, the restricted maximum likelihood.", 0),
        ("It uses the usual method (REML), and BLUPs, which are good.", 2),
        ("It gives [BLUPs](../glossary.md#blup). A BLUP is good, and so is `GLS`.", 0),
        ("It uses [kNNDM](validation.md#knndm) and k-NN.", 2),
    ],
)
def test_the_check_tells_explained_from_unexplained(text, count):
    assert len(unexplained(text)) == count


def test_links_to_the_glossary_name_one_entry():
    assert len(set(ANCHORS)) == len(ANCHORS)
    wrong = [
        f"{name}: [{words}]({address})"
        for name, page in PAGES.items()
        for words, address in LINK.findall(page.read_text("utf-8"))
        if "glossary.md" in address
        and address.partition("#")[2] not in ANCHORS
        and ("#" in address or "glossary" not in words.lower())
    ]
    assert not wrong
