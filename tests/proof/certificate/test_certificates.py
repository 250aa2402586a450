import hashlib
import re

import lxml.html
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from hypothesis import given, settings
from hypothesis import strategies as st
from pypdf import PdfReader

from cpod.errors import CpodError
from cpod.proof.certificate import fonts, write_certificates
from cpod.proof.code_points import CODE_POINT, escape_invisible, is_visible
from cpod.proof.files import write_document
from cpod.proof.formats import Coverage
from cpod.proof.limit_sentences import SENTENCES
from cpod.proof.verifier import verify
from tests.proof import history as made
from tests.support.certified import certified

ZONES = ("eu", "eu", "us", "us", "ch")


@pytest.fixture(autouse=True)
def font_folder(tmp_path, monkeypatch):
    """The only place that fonts come from, so that no test depends on those of the machine."""
    (tmp_path / "fonts").mkdir()
    monkeypatch.setenv("CPOD_FONTS", str(tmp_path / "fonts"))
    return tmp_path / "fonts"


def make_font(file, characters, fs_type=0):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((200, 500))
    pen.lineTo((400, 0))
    pen.closePath()
    cmap = {ord(each): f"uni{ord(each):04X}" for each in characters}
    names = [".notdef", *cmap.values()]
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(cmap)
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (500, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": file.stem, "styleName": "Regular"})
    builder.setupOS2(fsType=fs_type)
    builder.setupPost()
    builder.save(file)


ASCII = "".join(map(chr, range(32, 127)))


def texts(folder, *signed):
    """What a reader sees in the HTML and in the PDF, without the white space that layout decides."""
    html, pdf = write_certificates(*signed, folder)
    pages = [page.extract_text().rpartition("SHA-256 of proof.json")[0] for page in PdfReader(pdf).pages]
    return squeezed(lxml.html.parse(html).find("body").text_content()), squeezed("".join(pages))


def squeezed(text):
    return "".join(text.split())


def says(text, *phrases):
    """Whether the phrases appear, in this order."""
    return bool(re.search(".*".join(re.escape(squeezed(phrase)) for phrase in phrases), text))


def unescaped(text):
    return CODE_POINT.sub(lambda match: chr(int(match[0][3:-1], 16)), text)


def test_both_name_the_approvers_of_each_key(tmp_path):
    history = made.History()
    history.approve("cy", "bob")
    proof, trust = history.proof(), made.trust()
    for text in texts(tmp_path, proof, verify(proof.to_json(), trust), trust):
        assert says(text, '(2 of 3 approvers needed), by: "bob", "cy"', "1 ann, bob", "2 bob, cy")


def test_a_request_has_a_certificate_of_its_own(tmp_path):
    history = made.History()
    history.approve("bob", "cy")
    history.approve_the_erasure("ann", "cy")
    history.disclose(made.request(made.OTHER_RECORD, reference="T-2", object="Lead"))
    history.stop_after_the_erasure()
    history.narrow_to("T-1")
    proof, trust = history.proof(), made.trust()
    for text in texts(tmp_path, proof, verify(proof.to_json(), trust), trust):
        assert says(
            text,
            *("Certificate for an erasure request", '"T-1"', '1 record, in the fields: "Contact.Email"'),
            *('valid signatures, by: "ann", "cy"', "Salesforce was checked", "Contact Email, Phone"),
        )
        assert not re.search("T-2|Lead|NIST|Notyeterased", text)


def test_generations_that_only_spans_cover_are_counted(tmp_path):
    history = made.History(keys=6)
    history.skip_generations(1, 2, 3, 4)
    proof, trust = history.proof(), made.trust()
    for text in texts(tmp_path, proof, verify(proof.to_json(), trust), trust):
        assert says(text, "5 keys in all", "6 keys are destroyed", "For 4 of them")


def test_both_tell_the_same_story_with_the_verdict_first(tmp_path):
    proof, verdict, trust = signed = certified(zones=ZONES, signed=(4,))
    write_document(tmp_path / "proof.json", proof)
    proof_json = (tmp_path / "proof.json").read_bytes()
    for text in texts(tmp_path, *signed):
        assert says(
            text,
            *("unsigned summary", "VALID, WITH CONCERNS", "signed that the keys to this data are destroyed"),
            *("What the key stores signed", "acme-billing", "4 of 5 stores", "from 2030-01-01 00:05:00 UTC"),
            *("What only the operator states", "Acme", "12,840 records"),
            *("Timeline", "00:05:00 UTC 3 of 5 stores had destroyed", "00:06:00 UTC 4 of 5 stores"),
            *("Fragment 4 destroyed", "Threshold: 3", "Fragment 5 destroyed", "Fragment 1 no receipt"),
            *("may still exist", "Reason for destruction expiry"),
            *(
                "Billing__c 12,840 CardNumber__c, SSN__c",
                "NIST SP 800-88",
                "Cryptographic erase",
                "Signature",
            ),
            *(hashlib.sha256(proof_json).hexdigest(), "cpod verify proof.json", trust.deployment_key),
            *(check.claim for check in verdict.checks),
            *proof.limits,
        )
        assert not says(text, "timestamp authority saw")
    assert PdfReader(tmp_path / "proof.pdf").attachments["proof.json"] == [proof_json]


@pytest.mark.parametrize(
    ("zones", "caveat"),
    [
        (("local",) * 5, "ran every key store itself"),
        (("eu", "eu", "eu", "us", "ch"), "one site or custodian held"),
    ],
)
def test_the_verdict_says_when_one_party_could_have_kept_the_key(tmp_path, zones, caveat):
    for text in texts(tmp_path, *certified(zones=zones)):
        assert says(text, "Concerns", caveat, "What the key stores signed")
    assert not any(says(text, caveat) for text in texts(tmp_path, *certified(zones=ZONES)))


def test_an_erasure_does_not_claim_that_the_policy_is_gone(tmp_path):
    for text in texts(tmp_path, *certified(erased=3)):
        assert says(
            text,
            "record erasure",
            "the old keys are",
            "operator states",
            "erased 3 records",
            "All other records",
        )
        assert says(text, "Key 2 was created for the records that remain", "Contact 3")


def test_the_last_generations_are_listed_and_the_weakest_is_drawn(tmp_path):
    proof, *_ = signed = certified(signed=(5, 3, *[5] * 23))
    for text in texts(tmp_path, *signed):
        assert says(text, "24 keys in all", "more events", "Key 25 of 25", "Key 2 of 25", "3 of 5")
        assert says(
            text, "25 keys are destroyed", "5 more", *(each.key_id[:16] for each in proof.manifests[5:])
        )


@pytest.mark.parametrize(("k", "n", "signed"), [(1, 1, 1), (5, 5, 1), (20, 45, 30)])
def test_the_threshold_stands_after_the_fragments_that_had_to_go(tmp_path, k, n, signed):
    html, _ = write_certificates(*certified(k=k, zones=("eu",) * n, signed=(signed,)), tmp_path)
    slots = lxml.html.parse(html).getroot().find_class("slot")
    assert [bool(slot.find_class("destroyed")) for slot in slots] == [True] * signed + [False] * (n - signed)
    assert [at for at, slot in enumerate(slots, 1) if slot.find_class("threshold")] == [n - k + 1]


def test_a_failed_proof_gets_none_of_its_claims_repeated(tmp_path):
    proof, verdict, trust = certified()
    edited = proof.model_copy(update={"limits": ()})
    for text in texts(tmp_path, edited, verify(edited.to_json(), trust), trust):
        assert says(text, "NOT VALID", "FAILED", "It was edited")
        assert not re.search("Acme|acme-billing|NIST|destroyed", text)
    with pytest.raises(ValueError, match="another proof"):
        write_certificates(edited, verdict, trust, tmp_path)


def test_names_stay_text_and_the_page_needs_nothing_else(tmp_path):
    name = "<script>x</script><img src=a.png> &amp; {{ 7*7 }} {nb} **b** \\(x"
    signed = certified(
        name, zones=(name[:63],) * 5, coverage=(Coverage(object=name, fields=(name,), records=1),)
    )
    for text in texts(tmp_path, *signed):
        assert text.count(squeezed(name)) == 5  # The customer, and twice each the object and the field.
    write_certificates(*certified(f"東{name}", zones=(name[:63],) * 5), tmp_path)
    page = lxml.html.parse(tmp_path / "proof.html")
    assert not page.xpath("//script | //link | //*[@src or @href]")
    assert not re.search(r"url\(|@import", page.findtext(".//style"))


def test_without_fonts_a_name_longer_than_a_page_is_kept_whole_as_code_points(tmp_path):
    name = "Café" + "".join(map(chr, range(0x4E00, 0x4E00 + 1000))) + "שלום"
    html, pdf = texts(tmp_path, *certified(name))
    assert says(html, name, "Names as code points", "Café[U+4E00]", "[U+05DD]")
    assert says(pdf, "Café[U+4E00]", "Unicode code point")
    assert name in unescaped(pdf)


def test_invisible_characters_are_shown_in_both(tmp_path):
    for text in texts(tmp_path, *certified("Acme\u202edtL\u200b")):
        assert says(text, "Acme[U+202E]dtL[U+200B]", "Unicode code point")


def test_fonts_of_the_machine_are_combined_unless_damaged_or_not_for_embedding(tmp_path, font_folder):
    (font_folder / "a.ttf").write_bytes(b"not a font")
    make_font(font_folder / "b.ttf", ASCII + "東京Ж한", fs_type=2)
    make_font(font_folder / "c.ttf", "東京")
    make_font(font_folder / "d.ttf", ASCII + "Ж")
    assert says(texts(tmp_path, *certified("東京 Ж 한 Ltd"))[1], "東京 Ж [U+D55C] Ltd")
    long_name = "東京 " + "Limited " * 40 + "Ж"
    assert says(texts(tmp_path, *certified(long_name))[1], long_name)


def test_right_to_left_text_is_never_set_backwards(tmp_path, font_folder, monkeypatch):
    make_font(font_folder / "a.ttf", ASCII + "אבג")
    monkeypatch.setattr(fonts, "can_shape", lambda: False)
    assert says(texts(tmp_path, *certified("אבג"))[1], "[U+05D0][U+05D1][U+05D2]")


def test_right_to_left_text_is_drawn_where_it_can_be_shaped(tmp_path, font_folder):
    pytest.importorskip("uharfbuzz")
    make_font(font_folder / "a.ttf", ASCII + "אבג")
    _, pdf = write_certificates(*certified("אבג"), tmp_path)
    # The extractor reads glyphs from the left and reverses those of right-to-left scripts.
    assert "אבג" in PdfReader(pdf).pages[0].extract_text()


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["[U+", "0041]", "[", " ", "\u202e", "\u3164"]) | st.characters()).map("".join)
)
def test_escaping_loses_nothing_and_hides_nothing(text):
    for escaped in (escape_invisible(text), escape_invisible(text, str.isascii)):
        assert unescaped(escaped) == text
        assert all(map(is_visible, escaped))


def test_only_earlier_certificates_are_replaced(tmp_path):
    write_certificates(*certified("First"), tmp_path)
    assert all("Second" in text for text in texts(tmp_path, *certified("Second")))
    (tmp_path / "proof.pdf").write_text("a contract")
    with pytest.raises(CpodError, match="already holds something else"):
        write_certificates(*certified(), tmp_path)
    assert (tmp_path / "proof.pdf").read_text() == "a contract"
    with pytest.raises(CpodError, match="cannot be written"):
        write_certificates(*certified(), tmp_path / "proof.pdf")


@pytest.mark.parametrize(
    ("in_hsms", "finding", "limits"),
    [
        (0, "destroyed by overwriting files", {"files"}),
        (1, "and 4 by overwriting files. Those in tokens are too few to end every key", {"files", "tokens"}),
        (2, "and 2 by overwriting files. Those in tokens are enough to end every key", {"files", "tokens"}),
        (3, "destroyed its fragment's key in a PKCS#11 token", {"tokens"}),
    ],
)
def test_both_follow_the_medium(tmp_path, in_hsms, finding, limits):
    history = made.History()
    history.use_hsms(*list(made.ZONES)[:in_hsms])
    proof, trust = history.proof(), made.trust()
    for text in texts(tmp_path, proof, verify(proof.to_json(), trust), trust):
        assert says(text, "store-1 eu " + ("PKCS#11" if in_hsms else "file"), finding)
        assert {name for name in ("files", "tokens") if says(text, SENTENCES[name])} == limits
        assert says(text, "own key destroyed in a PKCS#11 token") == ("tokens" in limits)
