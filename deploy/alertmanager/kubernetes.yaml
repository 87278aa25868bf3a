# For a cluster that has no Alertmanager yet.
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
# Alertmanager asks for no password, and whoever reaches it can read every alert and silence it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: okaff-alertmanager
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: okaff-alertmanager
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: okaff
        # Your Prometheus, in any namespace. If its pods have another label, put that here.
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: prometheus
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
            # A crash loses what was noted since the last save, by default up to 15 minutes.
            - --data.maintenance-interval=15s
            # Where `kubectl port-forward service/okaff-alertmanager 9093` puts it.
            - --web.external-url=http://127.0.0.1:9093
            - --cluster.listen-address=
          env:
            # Go does not know the container's limit, and would let garbage double the heap.
            - {name: GOMEMLIMIT, value: 2700MiB}
          ports:
            - name: http
              containerPort: 9093
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            # A storm keeps it busy, and is the worst time for a restart.
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            timeoutSeconds: 10
          # The request is for an alert on each of the workers' 100,000 streams. The limit is for three
          # on each, as when every episode has worsened twice. See Sizing in docs/operations.md.
          resources:
            requests: {cpu: 500m, memory: 1536Mi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/alertmanager, readOnly: true}
            - {name: keys, mountPath: /etc/alertmanager-secrets, readOnly: true}
            - {name: data, mountPath: /alertmanager}
      volumes:
        - name: settings
          configMap:
            name: okaff-alertmanager
        - name: keys
          secret:
            secretName: okaff-alertmanager
            optional: true
  # Its silences, and its record of whom it has told. Without that record it would page again after
  # a restart, and send no resolve for what it had told before.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
