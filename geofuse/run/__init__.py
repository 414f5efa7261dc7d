"""From a checked job to its file or array: the plan, the finishing steps and the sinks."""
