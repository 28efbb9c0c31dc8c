app_name: localmo
header: "localmo: train with weights that stay inside a set."
footer: "Hydra's own flags: localmo --hydra-help"
template: |
  ${hydra.help.header}

  == Experiments ==
  localmo                          A fair classifier on Adult, in a spectral ball, with an HTML report
  localmo data=csv data.path=loans.csv data.label=approved data.sensitive=sex
                                   The same on your own table
  localmo experiment=frontier      Accuracy against the fairness gap, over a range of bounds
  localmo experiment=predict       Apply a saved classifier to new rows
  localmo experiment=two_d         The paper's 2-D example
  localmo experiment=rates         The paper's convergence rates and bounds, beside other methods
  localmo experiment=lipschitz     Certified accuracy on Fashion-MNIST from spectral balls
  localmo experiment=benchmark     Training quality against tuned Adam and other optimizers
  localmo experiment=speed         The cost of a step against Adam followed by a projection
  localmo experiment=peers         Fair classifiers against fairlearn, Cooper and fairret

  Set any key with key=value, and sweep with -m:  localmo -m optimizer=localmo,adam seed=0,1,2
  Each run writes metrics.json, figures and TensorBoard events into a new folder in outputs/.

  == Config groups (group=option) ==
  $APP_CONFIG_GROUPS
  == Keys of the chosen experiment ==
  $CONFIG
  ${hydra.help.footer}
