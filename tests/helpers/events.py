def read_scalars(folder):
    """What TensorBoard finds in a folder, as `{tag: {step: value}}`."""
    # Imported here, so that only the tests that read events need TensorBoard.
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)} for tag in events.Tags()["scalars"]
    }
