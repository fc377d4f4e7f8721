"""Prints pip constraints that pin each requirement in a setup.cfg to its lower bound."""

import configparser
import re
import sys

config = configparser.ConfigParser()
config.read(sys.argv[1], encoding="utf-8")
requirements = config["options"]["install_requires"] + config["options.extras_require"]["all"]
for requirement in filter(None, requirements.splitlines()):
    if not (bounded := re.match(r"([\w.-]+)>=([\w.]+)", requirement)):
        sys.exit(f"Give {requirement} a lower bound in {sys.argv[1]}, as in name>=1.2.")
    print("{}=={}".format(*bounded.groups()))
