"""`python -m jaxsurv`."""

from jaxsurv._cli import main

main()
