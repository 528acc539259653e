"""The models of several rigs as one model, whose first input says on which rig a run is done."""
