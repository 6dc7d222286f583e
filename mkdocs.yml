site_name: aapo
site_description: Train language models by reinforcement learning
theme:
  name: mkdocs
  navigation_depth: 3
markdown_extensions:
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/prepare-data.md
      - how-to/write-a-reward.md
      - how-to/use-a-reward-model-or-judge.md
      - how-to/start-from-zero.md
      - how-to/distil-from-a-teacher.md
      - how-to/choose-a-model.md
      - how-to/train-with-tools.md
      - how-to/train-an-agent.md
      - how-to/follow-a-run.md
      - how-to/stop-and-resume.md
      - how-to/evaluate.md
      - how-to/compare-runs.md
      - how-to/publish-a-model.md
      - how-to/run-on-a-gpu.md
      - how-to/use-many-devices.md
      - how-to/use-vllm.md
      - how-to/sample-ahead.md
      - how-to/run-on-a-cluster.md
      - how-to/switch-from-trl.md
      - how-to/use-in-your-trainer.md
      - how-to/upgrade.md
  - Explanations:
      - explanation/method.md
      - explanation/findings.md
      - explanation/examples.md
      - explanation/grading.md
      - explanation/fast-paths.md
      - explanation/performance.md
      - explanation/clusters.md
  - Reference:
      - reference/settings.md
      - reference/algorithms.md
      - reference/rewards.md
      - reference/data.md
      - reference/grading.md
      - reference/models.md
      - reference/tools.md
      - reference/agents.md
      - reference/run-folder.md
      - reference/trl-and-verl.md
      - reference/hardware-checks.md
  - Development: development.md
  - Appendix:
      - appendix/study.md
