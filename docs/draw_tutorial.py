"""Run the tutorial on a file of reports, and leave its pictures and tables in the current folder.

Usage: python docs/draw_tutorial.py FILE
"""

import re
import sys
from pathlib import Path

page = Path(__file__).with_name("tutorial.md").read_text("utf-8")
code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
exec(code.replace('"reports.nc"', repr(sys.argv[1])))
