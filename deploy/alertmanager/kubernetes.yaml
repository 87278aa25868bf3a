# For a cluster that has no Alertmanager yet. It asks for no password, so keep it inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: okaff-alertmanager
spec:
  selector:
    app.kubernetes.io/name: okaff-alertmanager
  ports:
    - name: http
      port: 9093
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: okaff-alertmanager
spec:
  replicas: 1
  serviceName: okaff-alertmanager
  selector:
    matchLabels:
      app.kubernetes.io/name: okaff-alertmanager
  template:
    metadata:
      labels:
        app.kubernetes.io/name: okaff-alertmanager
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        fsGroup: 65534
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: alertmanager
          image: prom/alertmanager:v0.28.1
          args:
            - --config.file=/etc/alertmanager/alertmanager.yml
            - --storage.path=/alertmanager
            - --cluster.listen-address=
          ports:
            - name: http
              containerPort: 9093
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/alertmanager, readOnly: true}
            - {name: data, mountPath: /alertmanager}
      volumes:
        - name: settings
          configMap:
            name: okaff-alertmanager
  # Its silences, and its record of whom it has told, so that a restart pages nobody again.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
