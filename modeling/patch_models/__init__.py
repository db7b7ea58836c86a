"""transformers' PatchTST and PatchTSMixer, as models that timeloom trains and runs."""
