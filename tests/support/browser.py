"""What the tests ask of a page in the browser."""

from tests.support.processes import wait_for

HOSTILE = "<img src=x onerror=alert(1)>$a$"


def traces(tab, chart):
    return tab.evaluate("id => document.getElementById(id)?.data ?? []", chart)


def fits_a_phone(tab):
    tab.set_viewport_size({"width": 390, "height": 800})
    return wait_for(lambda: tab.evaluate("document.documentElement.scrollWidth") <= 390, 20)
