# A trained MLP with a sparse head, on the Rotterdam cohort of 2,982 breast cancer patients.
# It needs the survset extra.
#   torchpic fit --config configs/rott2_mlp.yaml
data:
  path: survset:rott2
  batch_size: 512
  val_share: 0.2
model:
  backbone:
    class_path: torchpic.lightning.MLP
    init_args:
      hidden: [64]
      out_features: 32
      dropout: 0.1
