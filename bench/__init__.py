import os

# A first call is timed with nothing kept, and no benchmark fills the user's own folder.
os.environ["JAXSURV_CACHE"] = "off"
