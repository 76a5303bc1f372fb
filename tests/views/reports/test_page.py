from maxent_ppl.views.reports.page import Page, Section, Verdict


def test_only_folded_sections_are_folded():
    sections = [Section("Open", ["seen"]), Section("Shut", ["hidden"], folded=True)]
    before, inside = Page("", [], sections).html().decode().split("<details>")
    assert "<p>seen</p>" in before
    assert inside.index("</summary>") < inside.index("<p>hidden</p>") < inside.index("</details>")


def test_prose_is_in_escaped_paragraphs():
    html = Page("", [Verdict("good", "Yes.", ["1 < 2.", "So."], prose=True)], []).html().decode()
    assert "<p>1 &lt; 2.</p>" in html
    assert "<p>So.</p>" in html
    assert "<li>" not in html
