"""No cycle of imports. import-linter's contracts miss one between a package and its own module."""

import graphlib

import grimp


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("jaxsurv", "jaxsurv_kernels", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # or CycleError names one
    assert order.index("jaxsurv_kernels") < order.index("jaxsurv.core") < order.index("jaxsurv")
