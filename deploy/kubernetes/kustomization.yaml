apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
images:
  - name: prebunk-scheduler
    newName: prebunk-scheduler # Where you pushed the image.
    newTag: 0.1.0
# The generated name holds a hash of the file, so a change to it restarts the pods.
configMapGenerator:
  - name: prebunk-scheduler
    files: [prebunk.toml]
