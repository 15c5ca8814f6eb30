"""The examples in a page of the manual."""

import re
import sys


def blocks(page, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(processes, page):
    python = ""
    for language, code in blocks(page, "sh", "python"):
        python += code * (language == "python")  # Later examples build on earlier ones.
        words = ["bash", "-e", "-c", code] if language == "sh" else [sys.executable, "-c", python]
        processes.start(*words, env={"MPLBACKEND": "agg"}).ends(patience=600)
