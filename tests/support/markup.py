"""Names that a report must show as text, and a command must quote."""

import os

NAMES = "<img src=x onerror=alert(1)>", "</script><script>alert(2)</script>", "{{ 7*7 }} &amp; \"'", "próximo <!--"
FOLDER = "a'b &lt; c" if os.name == "nt" else '<b onload=alert(3)>a\'b "c" $HOME'
