# One volume for all workers, so that a partition's checkpoint outlasts the worker that wrote it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: okaff-state
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 5Gi
