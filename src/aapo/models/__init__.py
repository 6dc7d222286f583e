"""Loading models from transformers, and running them without padding or full logits."""
