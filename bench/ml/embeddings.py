"""The token embeddings of two public models. Both are under the Apache 2.0 licence."""

import functools

import numpy as np

# The model on the Hugging Face hub, and its tensor: 30,522 x 384 and 50,257 x 768.
MODELS = {
    "minilm": ("sentence-transformers/all-MiniLM-L6-v2", "embeddings.word_embeddings.weight"),
    "gpt2": ("distilbert/distilgpt2", "transformer.wte.weight"),
}
SPECIAL = 1000  # the first tokens are unused, or single characters


@functools.cache
def embeddings(model: str) -> np.ndarray:
    """A row for each token, centred and of length 1."""
    import huggingface_hub
    import safetensors

    repository, tensor = MODELS[model]
    path = huggingface_hub.hf_hub_download(repository, "model.safetensors")
    with safetensors.safe_open(path, "np") as weights:
        table = weights.get_tensor(tensor)[SPECIAL:].astype("float32")
    table -= table.mean(axis=0)
    table /= np.linalg.norm(table, axis=1, keepdims=True)
    return table


def dictionary(model: str, seed: int, targets: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Some common tokens as rows, and all the others as the columns of a matrix."""
    table = embeddings(model)
    taken = 2000 + np.random.default_rng(seed).choice(8000, targets, replace=False)
    return np.delete(table, taken, axis=0).T, table[taken]
